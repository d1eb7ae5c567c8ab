/* Other filesystems, RAID members and partition tables, as libblkid knows them. */
#ifndef TOOLS_SIGNATURE_H
#define TOOLS_SIGNATURE_H

struct signature {
	char what[96]; /* such as "ext4 data" */
};

/* Returns 1 and describes what the file or device holds, 0 if nothing known, or -errno. */
int signature_find(const char *path, struct signature *found);

/* Erases every signature, durably. */
int signature_wipe(const char *path);

#endif
