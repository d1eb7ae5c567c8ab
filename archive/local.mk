# Trees into and out of a volume, with no mount.
