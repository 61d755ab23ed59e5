"""The HTTP routes of each feature. Each turns a request into a call of the handlers that Thrift uses."""
