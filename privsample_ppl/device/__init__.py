"""Answering a study over HTTP, from the machine that holds one client's data.

joining.py     the order of the steps, on which the guarantee rests
consent.py     what the owner is shown and asked
connection.py  the two requests, to a server that may be hostile
worker.py      the child process, which alone reads the data
model_file.py  running the owner's model file
"""
