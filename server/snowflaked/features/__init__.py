"""One object for each feature, which joins its package to the server. `app.py` lists them."""
