"""Weather-model ensembles as nowcasters."""
