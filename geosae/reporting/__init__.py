"""The HTML report of one fit or several."""
