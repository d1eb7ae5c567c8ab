#include "segfs/heal/showing.h"

#include "segfs/object/window.h"

static int add_range(range_list *ranges, uint64_t from, uint64_t to)
{
	return vec_push(ranges, ((struct wire_range){put32((uint32_t)from), put32((uint32_t)to)}));
}

/* -EIO if that cannot be told. */
static int showing_at(struct op *op, const struct record *extent, uint64_t at, range_list *ranges)
{
	/* As in repacking, a trim does not count: a rollback can lift it. */
	const struct inode untrimmed = {.st.ino = extent->object};
	struct window window = {0};
	bool met = false;
	int rc;

	if (at != SEGFS_NOW && at > engine_tid(op->engine))
		return -EIO;
	op->at = at;
	PERSIST(rc, window_load(op, &untrimmed, extent->key, &window));
	op->at = SEGFS_NOW;
	for (size_t i = 0; !rc && i < window.fragments.count; i++) {
		const struct fragment *fragment = &window.fragments.at[i];
		const struct record *source = &window.records.at[fragment->source];

		if (source->key != extent->key || source->create != extent->create)
			continue;
		met = true;
		rc = add_range(ranges, fragment->from - extent->key, fragment->to - extent->key);
	}
	/* Below a horizon, the record that hid some of it may be among those lost. */
	if (!rc && (!met || window.horizon >= extent->create))
		rc = -EIO;
	window_free(&window);
	return rc;
}

int showing_needed(struct op *op, const struct record *extent, range_list *ranges)
{
	struct engine *engine = op->engine;
	uint64_t at = engine_first_seen(engine, &engine->gaps, extent);
	struct inode inode;
	int rc = -ENOENT;

	ranges->count = 0;
	if (engine->has_transients)
		PERSIST(rc, inode_load(op, extent->object, &inode));
	if (!rc && inode.st.no_history && inode.switched <= at && !extent->deleted)
		at = SEGFS_NOW;
	rc = showing_at(op, extent, at, ranges);
	/* What is left of the records still tells which purged bytes to leave out. */
	if (rc != -EIO || ranges->count)
		return rc == -EIO ? 0 : rc;
	return is_purged(engine, extent) ? -ENODATA : add_range(ranges, 0, extent->span);
}

static bool load_at(struct op *op, uint64_t at, uint64_t ino, struct inode *inode)
{
	int rc;

	op->at = at;
	PERSIST(rc, inode_load(op, ino, inode));
	op->at = SEGFS_NOW;
	return !rc;
}

/* While a file kept no history, the records that hid some of the extent may have been erased. */
static uint64_t first_exact_view(struct op *op, const struct record *extent, uint64_t at)
{
	uint64_t last = record_last_seen(extent);
	struct inode inode;

	if (load_at(op, at, extent->object, &inode))
		return at;
	return load_at(op, last, extent->object, &inode) && !inode.st.no_history
	               ? gaps_skip(&op->engine->gaps, max64(at, inode.switched))
	               : last;
}

int showing_vouched(struct op *op, const struct record *extent, range_list *ranges)
{
	struct engine *engine = op->engine;
	uint64_t at = engine_first_seen(engine, &engine->gaps, extent);
	int rc;

	ranges->count = 0;
	if (engine->has_transients &&
	    (extent->flags >> RECORD_THINNED_SHIFT || is_purged(engine, extent)))
		at = first_exact_view(op, extent, at);
	rc = showing_at(op, extent, at, ranges);
	if (rc == -EIO)
		ranges->count = 0;
	return rc == -EIO ? 0 : rc;
}

bool ranges_cover(const struct wire_range *ranges, size_t count, const range_list *needed)
{
	size_t i = 0;

	for (size_t n = 0; n < needed->count; n++) {
		while (i < count && get32(ranges[i].to) < get32(needed->at[n].to))
			i++;
		if (i == count || get32(ranges[i].from) > get32(needed->at[n].from))
			return false;
	}
	return true;
}

uint64_t thin_out(const struct record *extent, const range_list *ranges, uint8_t *plain)
{
	uint64_t from = 0, hidden = 0;

	for (size_t i = 0; i <= ranges->count; i++) {
		uint64_t to = i < ranges->count ? get32(ranges->at[i].from) : extent->span;

		memset(plain + from, 0, to - from);
		hidden += to - from;
		if (i < ranges->count)
			from = get32(ranges->at[i].to);
	}
	return hidden;
}

int encode_extent(const uint8_t *plain, size_t length, uint8_t codec, bool thinned,
                  struct payload *payload)
{
	if (!thinned)
		return payload_encode(plain, length, (enum segfs_codec)codec, payload);
	return payload_encode_within(plain, length,
	                             codec ? (enum segfs_codec)codec : SEGFS_CODEC_LZ4, length - 1,
	                             payload);
}
