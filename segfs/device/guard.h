/*
 * Keeps a writer off storage that is in use under another name: a block device
 * that the kernel has mounted, or an image and a loop device on top of it.
 */
#ifndef SEGFS_DEVICE_GUARD_H
#define SEGFS_DEVICE_GUARD_H

struct guard {
	int exclusive_fd, backing_fd; /* -1 unless held */
};

/* -EAGAIN if the storage behind `fd` is in use. */
int guard_take(struct guard *guard, int fd);
void guard_drop(struct guard *guard);

#endif
