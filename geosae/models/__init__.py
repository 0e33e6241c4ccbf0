"""The models, a folder for each family, and the options that they share."""
