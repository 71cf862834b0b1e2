"""The live page: a feed of fixes, their pictures, and the server that shows them."""
