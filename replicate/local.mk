EXTRA_DIST += replicate/client.h replicate/hub.h
