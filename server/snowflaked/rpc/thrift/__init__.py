"""Thrift on a plain socket. The calls themselves, which HTTP can carry too, are in `dispatch`."""
