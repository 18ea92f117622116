"""The codecs, one module for each kind of type. The compiler chooses between them."""
