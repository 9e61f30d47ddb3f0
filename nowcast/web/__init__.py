"""The live page and the API over the folder of a watcher."""
