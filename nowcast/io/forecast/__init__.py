"""The forecast store, and the folder that a watcher publishes to."""
