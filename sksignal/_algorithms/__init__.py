"""The methods, on arrays. No subpackage imports another."""
