bin_PROGRAMS += tools/segfs
dist_man_MANS += docs/segfs.8
EXTRA_DIST += tools/quickstart tools/build-packages debian docs/limits.md

tools_segfs_SOURCES = \
	tools/call.h \
	tools/blanks.c tools/blanks.h \
	tools/check.c tools/check.h \
	tools/cli.c tools/cli.h \
	tools/codec.c tools/codec.h \
	tools/control.c tools/control.h \
	tools/digest.c tools/digest.h \
	tools/heal.c tools/heal.h \
	tools/holdings.c tools/holdings.h \
	tools/host.c tools/host.h \
	tools/host_control.c tools/host_control.h \
	tools/host_heal.c tools/host_heal.h \
	tools/jobs.c tools/jobs.h \
	tools/locate.c tools/locate.h \
	tools/main.c \
	tools/misnamed.c tools/misnamed.h \
	tools/mount_options.c tools/mount_options.h \
	tools/mounts.c tools/mounts.h \
	tools/paths.c tools/paths.h \
	tools/progress.c tools/progress.h \
	tools/remount.c tools/remount.h \
	tools/replica.c tools/replica.h \
	tools/report.c tools/report.h \
	tools/request.c tools/request.h \
	tools/settings.c tools/settings.h \
	tools/signature.c tools/signature.h \
	tools/size.c tools/size.h \
	tools/sockets.c tools/sockets.h \
	tools/source.c tools/source.h \
	tools/space.c tools/space.h \
	tools/spelling.c tools/spelling.h \
	tools/stop.c tools/stop.h \
	tools/tally.c tools/tally.h \
	tools/target.c tools/target.h \
	tools/textdiff.c tools/textdiff.h \
	tools/volume.c tools/volume.h \
	tools/when.c tools/when.h \
	tools/cmd/commands.h \
	tools/cmd/config.c \
	tools/cmd/diff.c \
	tools/cmd/digest.c \
	tools/cmd/fsck.c tools/cmd/fsck.h \
	tools/cmd/history.c \
	tools/cmd/info.c \
	tools/cmd/mkfs.c \
	tools/cmd/mount.c tools/cmd/mount.h \
	tools/cmd/nohistory.c \
	tools/cmd/prune.c \
	tools/cmd/purge.c \
	tools/cmd/receive.c \
	tools/cmd/repack.c \
	tools/cmd/replicate.c tools/cmd/replicate.h \
	tools/cmd/replicate_follow.c \
	tools/cmd/replicate_keygen.c \
	tools/cmd/replicate_promote.c \
	tools/cmd/replicate_serve.c \
	tools/cmd/replicate_status.c \
	tools/cmd/rollback.c \
	tools/cmd/scrub.c \
	tools/cmd/send.c \
	tools/cmd/snapshot.c \
	tools/cmd/sync.c \
	tools/cmd/umount.c \
	tools/cmd/undo.c \
	tools/cmd/volume.c \
	tools/fuse/acks.c tools/fuse/acks.h \
	tools/fuse/adapter.c tools/fuse/adapter.h \
	tools/fuse/caller.c \
	tools/fuse/daemon.c tools/fuse/daemon.h \
	tools/fuse/dispatch.c \
	tools/fuse/files.c \
	tools/fuse/flusher.c tools/fuse/flusher.h \
	tools/fuse/follow.c tools/fuse/follow.h \
	tools/fuse/handshake.c tools/fuse/handshake.h \
	tools/fuse/inodes.c \
	tools/fuse/ioctl.c \
	tools/fuse/libfuse.h \
	tools/fuse/loop.c tools/fuse/loop.h \
	tools/fuse/names.c \
	tools/fuse/nodes.c tools/fuse/nodes.h \
	tools/fuse/present.c \
	tools/fuse/privileges.c \
	tools/fuse/readdir.c \
	tools/fuse/reader.c tools/fuse/reader.h \
	tools/fuse/rollback.c \
	tools/fuse/session.c tools/fuse/session.h \
	tools/fuse/slave.c tools/fuse/slave.h \
	tools/fuse/views.c \
	tools/fuse/writers.c tools/fuse/writers.h \
	tools/fuse/xattrs.c \
	tools/helpers/helpers.h tools/helpers/fsck.c tools/helpers/mount.c tools/helpers/umount.c
tools_segfs_LDADD = libreplicate.la libsnapshot.la libengine.la $(FUSE_LIBS) $(BLKID_LIBS) $(JANSSON_LIBS) $(CRYPTO_LIBS)
