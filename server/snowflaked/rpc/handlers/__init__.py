"""A class for each room, with a method for each of its calls in the IDL."""
