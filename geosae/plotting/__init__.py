"""Maps and figures. matplotlib is imported where it is used, and pyplot only for a new figure."""
