"""One adapter for each library or form that a client can come in. `kinds` lists them."""
