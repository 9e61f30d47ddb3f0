"""Jobs on observed fields: ingest, inspect and compare."""
