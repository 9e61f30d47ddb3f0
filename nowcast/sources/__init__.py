"""Open data: one module for each provider that `fetch` knows."""
