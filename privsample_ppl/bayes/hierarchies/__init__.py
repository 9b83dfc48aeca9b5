"""One client's model, some of whose sites are shared by all clients (docs/studies.md).

`joint` runs the model, and `scores` integrates out a client's own sites. `intake` and `padding`
turn a client's data into arrays, which `batches` scores. `hierarchy` is the front door.
"""
