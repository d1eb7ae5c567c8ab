# The piece store.
