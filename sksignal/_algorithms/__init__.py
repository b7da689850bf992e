"""The methods, on arrays. No subpackage imports another, except that xmc uses hmm."""
