# The engine's layers, lowest first. Each calls only those before it.
ENGINE_SOURCES = segfs/segfs.h segfs/heal.h segfs/mirror.h

ENGINE_SOURCES += \
	segfs/base/env.c segfs/base/env.h \
	segfs/base/le.h \
	segfs/base/counts.c segfs/base/counts.h \
	segfs/base/map.c segfs/base/map.h \
	segfs/base/util.c segfs/base/util.h

ENGINE_SOURCES += \
	segfs/device/file.c \
	segfs/device/guard.c segfs/device/guard.h \
	segfs/device/locks.c segfs/device/locks.h \
	segfs/device/memory.c \
	segfs/device/set.c segfs/device/set.h

ENGINE_SOURCES += \
	segfs/segment/allocate.c \
	segfs/segment/assemble.c segfs/segment/assemble.h \
	segfs/segment/checksum.c segfs/segment/checksum.h \
	segfs/segment/coverage.c segfs/segment/coverage.h \
	segfs/segment/erase.c \
	segfs/segment/fetch.c segfs/segment/fetch.h \
	segfs/segment/format.h \
	segfs/segment/header.c segfs/segment/header.h \
	segfs/segment/homes.c \
	segfs/segment/inventory.c segfs/segment/inventory.h \
	segfs/segment/members.c \
	segfs/segment/payload.c segfs/segment/payload.h \
	segfs/segment/place.c \
	segfs/segment/probe.c segfs/segment/probe.h \
	segfs/segment/record.c segfs/segment/record.h \
	segfs/segment/ring.c \
	segfs/segment/roster.c segfs/segment/roster.h \
	segfs/segment/round.c \
	segfs/segment/stamp.c segfs/segment/stamp.h \
	segfs/segment/table.c segfs/segment/table.h \
	segfs/segment/volume.c segfs/segment/volume.h

ENGINE_SOURCES += \
	segfs/log/batch.c segfs/log/batch.h \
	segfs/log/commit.c segfs/log/commit.h \
	segfs/log/log.c segfs/log/log.h \
	segfs/log/recover.c segfs/log/recover.h \
	segfs/log/trace.c segfs/log/trace.h \
	segfs/log/txn.c segfs/log/txn.h \
	segfs/log/validate.c segfs/log/validate.h \
	segfs/log/walk.c segfs/log/walk.h

ENGINE_SOURCES += \
	segfs/index/apply.c \
	segfs/index/cache.c segfs/index/cache.h \
	segfs/index/changes.c segfs/index/changes.h \
	segfs/index/checkpoint.c segfs/index/checkpoint.h \
	segfs/index/entry.c segfs/index/entry.h \
	segfs/index/index.h \
	segfs/index/lookup.c \
	segfs/index/manifest.c segfs/index/manifest.h \
	segfs/index/page.c segfs/index/page.h \
	segfs/index/relocate.c \
	segfs/index/replay.c segfs/index/replay.h \
	segfs/index/rows.c segfs/index/rows.h \
	segfs/index/scan.c segfs/index/scan.h \
	segfs/index/stash.c segfs/index/stash.h \
	segfs/index/store.c segfs/index/store.h \
	segfs/index/tree.c segfs/index/tree.h \
	segfs/index/writeout.c segfs/index/writeout.h

ENGINE_SOURCES += \
	segfs/object/change.c segfs/object/change.h \
	segfs/object/cut.c segfs/object/cut.h \
	segfs/object/engine.c segfs/object/engine.h \
	segfs/object/fate.c segfs/object/fate.h \
	segfs/object/gaps.c segfs/object/gaps.h \
	segfs/object/gather.c segfs/object/gather.h \
	segfs/object/inode.c segfs/object/inode.h \
	segfs/object/keys.h \
	segfs/object/lineage.c segfs/object/lineage.h \
	segfs/object/loss.c segfs/object/loss.h \
	segfs/object/master.c segfs/object/master.h \
	segfs/object/merge.c segfs/object/merge.h \
	segfs/object/named.c segfs/object/named.h \
	segfs/object/noindex.c segfs/object/noindex.h \
	segfs/object/op.c segfs/object/op.h \
	segfs/object/path.c segfs/object/path.h \
	segfs/object/replica.c segfs/object/replica.h \
	segfs/object/revert.c segfs/object/revert.h \
	segfs/object/rollback.c segfs/object/rollback.h \
	segfs/object/settings.c segfs/object/settings.h \
	segfs/object/space.c segfs/object/space.h \
	segfs/object/sweep.c segfs/object/sweep.h \
	segfs/object/transient.c segfs/object/transient.h \
	segfs/object/window.c segfs/object/window.h

ENGINE_SOURCES += \
	segfs/repack/cleaner.c segfs/repack/cleaner.h \
	segfs/repack/collect.c \
	segfs/repack/copy.c \
	segfs/repack/compound.c segfs/repack/compound.h \
	segfs/repack/discard.c segfs/repack/discard.h \
	segfs/repack/evict.c segfs/repack/evict.h \
	segfs/repack/gone.c segfs/repack/gone.h \
	segfs/repack/history.c segfs/repack/history.h \
	segfs/repack/pack.c segfs/repack/pack.h \
	segfs/repack/prune.c segfs/repack/prune.h \
	segfs/repack/purge.c segfs/repack/purge.h \
	segfs/repack/reclaim.c segfs/repack/reclaim.h \
	segfs/repack/remedy.c segfs/repack/remedy.h \
	segfs/repack/resume.c segfs/repack/resume.h \
	segfs/repack/retention.c segfs/repack/retention.h \
	segfs/repack/round.c segfs/repack/round.h \
	segfs/repack/scour.c \
	segfs/repack/shadow.c segfs/repack/shadow.h \
	segfs/repack/squeeze.c segfs/repack/squeeze.h \
	segfs/repack/vacate.c segfs/repack/vacate.h \
	segfs/repack/victims.c segfs/repack/victims.h

ENGINE_SOURCES += \
	segfs/fs/acl.c segfs/fs/acl.h \
	segfs/fs/attr.c \
	segfs/fs/call.c \
	segfs/fs/devices.c \
	segfs/fs/fs.h \
	segfs/fs/history.c \
	segfs/fs/info.c \
	segfs/fs/load.c segfs/fs/load.h \
	segfs/fs/lookup.c \
	segfs/fs/mkfs.c \
	segfs/fs/names.c \
	segfs/fs/open.c \
	segfs/fs/path.c \
	segfs/fs/place.c segfs/fs/place.h \
	segfs/fs/read.c \
	segfs/fs/redact.c \
	segfs/fs/rename.c \
	segfs/fs/snapshots.c \
	segfs/fs/space.c \
	segfs/fs/timeline.c \
	segfs/fs/transaction.c \
	segfs/fs/workers.c \
	segfs/fs/write.c \
	segfs/fs/xattr.c

ENGINE_SOURCES += \
	segfs/mirror/admit.c \
	segfs/mirror/adopt.c \
	segfs/mirror/christen.c \
	segfs/mirror/frame.c segfs/mirror/frame.h \
	segfs/mirror/harvest.c \
	segfs/mirror/intake.c \
	segfs/mirror/lists.c \
	segfs/mirror/notes.c \
	segfs/mirror/receiver.c segfs/mirror/receiver.h \
	segfs/mirror/rejoin.c \
	segfs/mirror/rewind.c segfs/mirror/rewind.h \
	segfs/mirror/roles.c \
	segfs/mirror/sender.c segfs/mirror/sender.h \
	segfs/mirror/slice.c

ENGINE_SOURCES += \
	segfs/heal/answer.c \
	segfs/heal/cure.c segfs/heal/cure.h \
	segfs/heal/donor.c segfs/heal/donor.h \
	segfs/heal/examine.c \
	segfs/heal/heal.c \
	segfs/heal/healing.h \
	segfs/heal/showing.c segfs/heal/showing.h \
	segfs/heal/treat.c \
	segfs/heal/wire.h

ENGINE_SOURCES += \
	segfs/paths/handle.c \
	segfs/paths/names.c segfs/paths/names.h \
	segfs/paths/resolve.c

ENGINE_SOURCES += \
	segfs/check/census.c \
	segfs/check/check.c \
	segfs/check/checker.c segfs/check/checker.h \
	segfs/check/diverge.c \
	segfs/check/doubts.c \
	segfs/check/idle.c \
	segfs/check/mend.c \
	segfs/check/rebuild.c \
	segfs/check/recall.c \
	segfs/check/refill.c \
	segfs/check/rule_contents.c \
	segfs/check/rule_inode.c \
	segfs/check/rule_links.c \
	segfs/check/rule_master.c \
	segfs/check/rule_records.c \
	segfs/check/rules.c segfs/check/rules.h \
	segfs/check/salvage.c segfs/check/salvage.h \
	segfs/check/verify.c
