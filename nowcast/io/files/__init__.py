"""Files whatever their format: decoding, object storage, and output that appears whole or not at all."""
