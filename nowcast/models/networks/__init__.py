"""Neural nowcasters, as plain torch modules."""
