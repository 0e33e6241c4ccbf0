"""Area-level models: Fay-Herriot and its spatial form."""
