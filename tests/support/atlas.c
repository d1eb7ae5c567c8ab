#include "tests/support/atlas.h"

#include "segfs/fs/load.h"
#include "segfs/log/walk.h"
#include "segfs/segment/probe.h"

#define NODES_PIECE 256U

static void add(struct atlas *atlas, enum site_kind kind, struct site site)
{
	CHECK_OK(vec_push(&atlas->sites[kind], site));
}

static void add_record(struct atlas *atlas, const struct volume *vol, struct walk *walk,
                       uint32_t index)
{
	uint64_t size = vol->identity.segment_size, base = walk->segment.slot * size;
	struct site site = {.offset = base + record_offset(size, index), .length = RECORD_SIZE};
	enum site_kind kind = SITE_METADATA;

	if (walk_record(walk, index, &site.record) == FOUND_NOWHERE)
		return;
	if (index + 1 < walk->end)
		site.copy = base + walk->commit.offset + sizeof(struct disk_commit) +
		            (index - walk->first) * sizeof(struct disk_body);
	add(atlas, SITE_RECORD, site);
	if (site.record.type == RECORD_COMMIT)
		kind = SITE_COMMIT;
	else if (site.record.type == RECORD_EXTENT)
		kind = SITE_CONTENTS;
	if (site.record.data_length)
		add(atlas, kind,
		    (struct site){base + site.record.data_offset, site.record.data_length, 0,
		                  site.record});
}

static void add_log(struct atlas *atlas, struct volume *vol, const struct segment *segment)
{
	struct walk walk;

	CHECK_OK(volume_add(vol, segment));
	CHECK_OK(walk_open(&walk, vol, segment, segment->kind == SEGMENT_PACKED));
	while (walk_next(&walk) > 0 && walk.has_commit)
		for (uint32_t i = walk.first; i < walk.end; i++)
			add_record(atlas, vol, &walk, i);
	walk_close(&walk);
}

static void add_nodes(struct atlas *atlas, const struct store *store, uint64_t base, uint64_t size)
{
	static const uint8_t zeros[NODES_PIECE];

	for (uint64_t at = base + DATA_START; at + NODES_PIECE < base + size; at += NODES_PIECE)
		if (memcmp(store->bytes + at, zeros, NODES_PIECE) != 0)
			add(atlas, SITE_NODES, (struct site){.offset = at, .length = NODES_PIECE});
}

static struct memdev *survey_store(struct store *store, struct volume *vol, struct survey *survey)
{
	struct memdev *dev = memdev_open(store);
	struct identity identity;

	CHECK_OK(assemble(&dev->device, ASSEMBLE_EXHAUSTIVE, &identity, NULL));
	volume_init(vol, &dev->device, &identity, &(struct segfs_env){0});
	CHECK_OK(volume_survey(vol, survey));
	return dev;
}

struct atlas atlas_of(struct store *store)
{
	struct atlas atlas = {0};
	struct survey survey;
	struct volume vol;
	struct memdev *dev = survey_store(store, &vol, &survey);
	uint64_t size = vol.identity.segment_size;

	for (size_t i = 0; i < survey.segments.count; i++) {
		const struct segment *segment = &survey.segments.at[i];
		const struct pointer *root = &survey.hints.at[0].root;
		uint64_t base = segment->slot * size;

		for (uint64_t at = base; at < base + DATA_START; at += HEADER_SIZE)
			add(&atlas, SITE_HEADER,
			    (struct site){.offset = at, .length = HEADER_SIZE});
		add(&atlas, SITE_RECORD,
		    (struct site){.offset = base + record_offset(size, 0), .length = RECORD_SIZE});
		if (kind_has_records(segment->kind))
			add_log(&atlas, &vol, segment);
		else
			add_nodes(&atlas, store, base, size);
		if (segment->serial == root->serial)
			add(&atlas, SITE_CHECKPOINT,
			    (struct site){.offset = base + root->offset, .length = root->length});
	}
	survey_free(&survey);
	volume_destroy(&vol);
	memdev_close(dev);
	return atlas;
}

void atlas_free(struct atlas *atlas)
{
	for (int kind = 0; kind < SITE_KINDS; kind++)
		vec_free(&atlas->sites[kind]);
}

struct site atlas_find(const struct atlas *atlas, enum site_kind kind, uint64_t object,
                       enum record_type type)
{
	for (size_t i = atlas->sites[kind].count; i--;) {
		const struct site *site = &atlas->sites[kind].at[i];

		if (site->record.object == object && site->record.type == type)
			return *site;
	}
	FAIL("there is no record of type %d", type);
}

void destroy_indexes(struct store *store)
{
	struct survey survey;
	struct volume vol;
	struct memdev *dev = survey_store(store, &vol, &survey);
	uint64_t size = vol.identity.segment_size;

	for (uint32_t slot = 0; slot < vol.identity.slots; slot++) {
		struct header header;

		if (probe_slot(&dev->device, &vol.identity, slot, &header) > 0 &&
		    !kind_has_records(header.kind))
			memset(store->bytes + slot * size, 0, size);
	}
	survey_free(&survey);
	volume_destroy(&vol);
	memdev_close(dev);
}
