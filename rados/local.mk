# The Ceph back end.
