"""What `Physics` and some samples imply, cell by cell. Importing its modules loads Numba.

It is part of the trusted core. It lives here so that `check` and the shield judge a start alike.
"""
