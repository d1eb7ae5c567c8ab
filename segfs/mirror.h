/*
 * Replication, without the transport: a sender turns a filesystem's history into frames,
 * and a receiver applies them to a slave. docs/stream.md has the bytes.
 *
 * A stream is a greeting, and then deltas. Each delta takes the slave from one TID that is
 * durable on the source to a later one, and none of it shows until its last frame. Over a
 * two-way link the slave answers the greeting with a request, which says where it is.
 *
 * Errors are as in segfs.h. A sender or receiver is for one thread at a time, unless
 * stated, and must be freed before its filesystem is closed.
 */
#ifndef SEGFS_MIRROR_H
#define SEGFS_MIRROR_H

#include "segfs/segfs.h"

#define SEGFS_FRAME_HEADER 16
#define SEGFS_FRAME_MAX (1 << 20) /* with its header */
#define SEGFS_REQUEST_SIZE 64
#define SEGFS_NOTE_MAX 512

/* The length of the frame that starts with these bytes, header included; or -EBADMSG. */
ssize_t segfs_frame_length(const void *header, struct segfs_error *err);

/* ---- Sending. It writes no data, and keeps nothing from `prune` or from a want of space. ---- */

struct segfs_sender;

/* The source may be a master or a slave, and a reader. -EAGAIN if it has nothing whole yet. */
int segfs_sender_new(struct segfs *fs, struct segfs_sender **sender, struct segfs_error *err);
void segfs_sender_free(struct segfs_sender *sender);

/* Until one of these has been called, a sender gives only its greeting. */
int segfs_sender_ask(struct segfs_sender *sender, const uint8_t request[SEGFS_REQUEST_SIZE],
                     struct segfs_error *err);
/* For a one-way stream: all after `since`, which may be 0 or pruned, up to what is durable now. */
int segfs_sender_since(struct segfs_sender *sender, uint64_t since, struct segfs_error *err);

/*
 * Gives the next frame, which lasts until the next call, and returns its length; or 0 if
 * all that is durable has been given. -EIO at damaged data, and -ESTALE if the source has
 * discarded history, so that the stream must begin again. After a failure, only free it.
 */
ssize_t segfs_sender_next(struct segfs_sender *sender, const void **frame, struct segfs_error *err);

/* Waits until there may be another frame, for at most `ms`, or until it is woken. */
void segfs_sender_wait(struct segfs_sender *sender, unsigned ms);
/* From any thread. Ends the wait that is under way, or else the next. */
void segfs_sender_wake(struct segfs_sender *sender);

/* The TID that a slave has once it has taken all the frames so far. */
uint64_t segfs_sender_tid(const struct segfs_sender *sender);

/* ---- Receiving ---- */

struct segfs_source {
	uint8_t uuid[16];
	char label[SEGFS_LABEL_MAX + 1];
	uint64_t total_bytes, segment_size, tid;
	enum segfs_codec codec;
};

/* Reads a stream's first frame. -EBADMSG if it is no greeting, -EPROTONOSUPPORT if too new. */
int segfs_stream_source(const void *frame, size_t length, struct segfs_source *source,
                        struct segfs_error *err);

/*
 * As segfs_mkfs(), for a slave of the filesystem whose greeting this is. It has the TID 0,
 * and no root directory, until its first delta is whole. Only the segment size and the
 * environment are taken from the options.
 */
int segfs_mkfs_slave(struct segfs_device *dev, const struct segfs_mkfs_options *options,
                     const void *frame, size_t length, struct segfs_error *err);

struct segfs_receiver_options {
	bool discard; /* what this volume has and the source's history lacks */

	/* Each may be NULL. They are called without any lock, from segfs_receiver_take(). */
	void *context;
	/* Something of this inode, or in this directory, differs at the next `shown`. 0 is any. */
	void (*touched)(void *context, uint64_t ino);
	/* The present has just become `tid`. It is durable after a segfs_sync(). */
	void (*shown)(void *context, uint64_t tid);
};

struct segfs_receiver;

/*
 * For one stream; a filesystem has one at a time (-EBUSY). It may be a former master,
 * which should have been opened with `following`: the greeting makes it a slave.
 */
int segfs_receiver_new(struct segfs *fs, const struct segfs_receiver_options *options,
                       struct segfs_receiver **receiver, struct segfs_error *err);
/* Stores how far an unfinished delta has got, so that the next request resumes it. */
void segfs_receiver_free(struct segfs_receiver *receiver);

/*
 * Checks and applies one whole frame. After -ENOSPC the same frame may be given again;
 * after any other failure, only free the receiver. The slave stays at a whole TID.
 *
 * -EXDEV    the source is another filesystem
 * -EEXIST   this volume has changes that the source lacks; the message names the fork
 * -EPERM    this volume is a master, and the source has not been promoted in its place
 * -ERANGE   the stream starts later than where this volume is, or it needs all again
 * -ESTALE   the stream must begin again, with a new request
 * -EBADMSG  the frame is damaged, out of order or makes no sense
 */
int segfs_receiver_take(struct segfs_receiver *receiver, const void *frame, size_t length,
                        struct segfs_error *err);

/* What to tell the sender, once the greeting has been taken. */
void segfs_receiver_request(struct segfs_receiver *receiver, uint8_t request[SEGFS_REQUEST_SIZE]);

/* Whether the last frame ended a delta, and the source had no more then. A stream ends so. */
bool segfs_receiver_is_level(const struct segfs_receiver *receiver);

/* ---- Roles ---- */

/*
 * Makes a slave a master at the TID that it shows, and gives that fork TID. Durable when
 * it returns. -EALREADY for a master, -EBUSY while it has a receiver, and -ENODATA if it
 * has nothing whole. It is -EINPROGRESS, unless `force`, if info.incomplete.
 */
int segfs_promote(struct segfs *fs, bool force, uint64_t *fork, struct segfs_error *err);

/*
 * A few bytes that a transport keeps in the volume, under a key from 0 to 255. They are not
 * replicated. On a master, a change takes a TID. `get` returns the length, or -ENOENT.
 */
int segfs_note_put(struct segfs *fs, unsigned key, const void *note, size_t length);
ssize_t segfs_note_get(struct segfs *fs, unsigned key, uint8_t note[SEGFS_NOTE_MAX]);

#endif
