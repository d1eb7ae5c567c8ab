#include "snapshot/clock.h"
#include "tools/cmd/commands.h"
#include "tools/codec.h"
#include "tools/size.h"
#include "tools/target.h"

#include <time.h>

#define MAP_WIDTH 64
#define NSEC_PER_SEC 1000000000

struct settings {
	bool json, segments;
};

struct uuid_text {
	char text[37];
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	(void)value;
	if (key == 'j')
		settings->json = true;
	else
		settings->segments = true;
	return EXIT_SUCCESS;
}

static struct uuid_text format_uuid(const uint8_t uuid[16])
{
	struct uuid_text out;
	char *next = out.text;

	for (int i = 0; i < 16; i++) {
		if (i == 4 || i == 6 || i == 8 || i == 10)
			*next++ = '-';
		next += snprintf(next, 3, "%02x", uuid[i]);
	}
	return out;
}

static int each_segment(struct target *target,
                        int (*visit)(void *context, const struct segfs_segment_info *segment),
                        void *context)
{
	struct control_segments batch = {0};
	int rc;

	do {
		rc = target_segments(target, &batch);
		for (size_t i = 0; !rc && i < batch.count; i++) {
			rc = visit(context, &batch.segments[i]);
			batch.slot = batch.segments[i].slot + 1;
		}
	} while (!rc && batch.count == CONTROL_SEGMENTS_MAX);
	return rc;
}

struct map {
	uint64_t next, segment_size;
	const struct control_status *status;
	size_t device; /* the one being drawn */
};

static void draw_cell(struct map *map, int symbol)
{
	if (map->next % MAP_WIDTH == 0)
		printf("\n%8" PRIu64 "  ",
		       map->next - map->status->devices[map->device].first_slot);
	putchar(symbol);
	map->next++;
}

static void draw_free_until(struct map *map, uint64_t slot)
{
	const struct control_status *status = map->status;

	for (; map->device < status->device_count; map->device++) {
		const struct segfs_device_info *device = &status->devices[map->device];
		uint64_t end = device->first_slot + device->segments;

		if (map->next <= device->first_slot) {
			map->next = device->first_slot;
			if (status->device_count > 1)
				printf("%s\ndevice %" PRIu32, map->device ? "\n" : "",
				       device->index);
		}
		while (map->next < slot && map->next < end)
			draw_cell(map, '.');
		/* The last one may have grown meanwhile. */
		if (slot < end || map->device + 1 == status->device_count)
			return;
	}
}

static int draw_segment(void *context, const struct segfs_segment_info *segment)
{
	struct map *map = context;
	uint64_t tenths = segment->live_bytes * 10 / map->segment_size;

	draw_free_until(map, segment->slot);
	if (segment->retired)
		draw_cell(map, 'r');
	else if (segment->index)
		draw_cell(map, 'i');
	else if (segment->open)
		draw_cell(map, 'o');
	else if (segment->history_bytes > segment->live_bytes)
		draw_cell(map, 'h');
	else
		draw_cell(map, (segment->packed ? 'A' : '0') + (int)(tenths < 9 ? tenths : 9));
	return 0;
}

static int draw_map(struct target *target)
{
	struct map map = {.segment_size = target->status.info.segment_size,
	                  .status = &target->status};
	int rc = each_segment(target, draw_segment, &map);

	if (rc)
		return rc;
	draw_free_until(&map, UINT64_MAX);
	puts("\n\n. free   0-9 tenths live   A-J the same, packed   h mostly history\n"
	     "i index   o open   r retired: free once no reader needs it");
	return 0;
}

static void print_tid(const char *title, uint64_t tid)
{
	time_t seconds = (time_t)(tid / NSEC_PER_SEC);
	char date[64] = "";
	struct tm local;

	if (!tid) {
		printf("%-13snone yet\n", title);
		return;
	}
	if (localtime_r(&seconds, &local))
		strftime(date, sizeof(date), "%F %T %z", &local);
	printf("%-13s" TID_FORMAT "  %s\n", title, tid, date);
}

static void print_bytes(const char *title, uint64_t bytes)
{
	printf("%-13s%s\n", title, size_format(bytes).text);
}

static void print_devices(const struct control_status *status)
{
	for (size_t i = 0; i < status->device_count; i++) {
		const struct segfs_device_info *device = &status->devices[i];

		printf("device %-6" PRIu32, device->index);
		cli_print_escaped(stdout, device->name);
		printf(": %s of %s in use%s%s\n",
		       size_format(device->segments_used * status->info.segment_size).text,
		       size_format(device->segments * status->info.segment_size).text,
		       device->missing ? ", MISSING" : "",
		       device->leaving ? ", being emptied" : "");
	}
	if (status->info.end_missing)
		printf("%-13sthe log ends on a missing device; there may be later changes\n",
		       "degraded");
}

static const char *role_of(const struct segfs_info *info)
{
	return info->slave ? "slave" : "master";
}

static int print_text(struct target *target, bool segments)
{
	const struct segfs_info *info = &target->status.info;

	printf("%-13s", "volume");
	cli_print_escaped(stdout, target->volume_path);
	printf("\n%-13s", "label");
	cli_print_escaped(stdout, info->label[0] ? info->label : "(none)");
	printf("\n%-13s%s\n", "uuid", format_uuid(info->uuid).text);
	printf("%-13s%" PRIu32 "\n", "format", info->format_version);
	printf("%-13s%s\n", "role", role_of(info));
	if (info->slave)
		printf("%-13s%s\n", "receiving",
		       info->receiving ? "yes: it has part of a delta, out of sight" : "no");
	if (info->incomplete)
		printf("%-13sfiles without history, or once purged, have yet to catch up\n",
		       "incomplete");
	if (info->failed)
		printf("%-13sread-only after: %s\n", "failed", strerror((int)info->failed));
	printf("%-13s%s\n", "compression", codec_name(info->codec));
	print_tid("tid", info->tid);
	print_tid("first tid", info->first_tid);
	printf("%-13s%" PRIu64 " of %" PRIu64 " in use, %s each\n", "segments", info->segments_used,
	       info->segments, size_format(info->segment_size).text);
	print_devices(&target->status);
	printf("%-13s%" PRIu64 "\n", "inodes", info->inodes);
	print_bytes("total", info->total_bytes);
	print_bytes("live", info->live_bytes);
	printf("%-13s%s", "history", size_format(info->history_bytes).text);
	printf(", of which snapshots pin %s\n", size_format(info->pinned_bytes).text);
	print_bytes("index", info->index_bytes);
	print_bytes("reclaimable", info->reclaimable_bytes);
	print_bytes("reserved", info->reserved_bytes);
	print_bytes("free", info->free_bytes);
	print_bytes("available", info->available_bytes);
	if (info->squeezed_tid)
		printf("%-13sfor want of space, history up to " TID_FORMAT " (%s)\n",
		       "pruned early", info->squeezed_tid, clock_local(info->squeezed_tid).text);
	return segments ? draw_map(target) : 0;
}

/* Nonzero if memory ran out, now or when `object` was made. */
static int set_number(json_t *object, const char *key, uint64_t number)
{
	return json_object_set_new(object, key, json_integer((json_int_t)number));
}

static int append_segment(void *list, const struct segfs_segment_info *segment)
{
	json_t *item = json_object();
	int failed = set_number(item, "slot", segment->slot);

	failed |= set_number(item, "serial", segment->serial);
	failed |= set_number(item, "logical_id", segment->logical_id);
	failed |= json_object_set_new(item, "index", json_boolean(segment->index));
	failed |= json_object_set_new(item, "open", json_boolean(segment->open));
	failed |= json_object_set_new(item, "packed", json_boolean(segment->packed));
	failed |= json_object_set_new(item, "retired", json_boolean(segment->retired));
	failed |= set_number(item, "used_bytes", segment->used_bytes);
	failed |= set_number(item, "live_bytes", segment->live_bytes);
	failed |= set_number(item, "history_bytes", segment->history_bytes);
	failed |= json_object_set_new(item, "first_tid", cli_json_tid(segment->first_tid));
	failed |= json_object_set_new(item, "last_tid", cli_json_tid(segment->last_tid));
	failed |= json_array_append_new(list, item);
	return failed ? cli_fail(-ENOMEM, "cannot write JSON", NULL) : 0;
}

static json_t *devices_json(const struct control_status *status)
{
	json_t *list = json_array();
	int failed = 0;

	for (size_t i = 0; i < status->device_count; i++) {
		const struct segfs_device_info *device = &status->devices[i];
		json_t *item = json_object();

		failed |= set_number(item, "index", device->index);
		failed |= json_object_set_new(item, "name", cli_json_bytes(device->name));
		failed |= json_object_set_new(item, "uuid",
		                              json_string(format_uuid(device->uuid).text));
		failed |= set_number(item, "first_slot", device->first_slot);
		failed |= set_number(item, "total_bytes",
		                     device->segments * status->info.segment_size);
		failed |= set_number(item, "used_bytes",
		                     device->segments_used * status->info.segment_size);
		failed |= json_object_set_new(item, "missing", json_boolean(device->missing));
		failed |= json_object_set_new(item, "leaving", json_boolean(device->leaving));
		failed |= json_array_append_new(list, item);
	}
	if (failed)
		json_decref(list);
	return failed ? NULL : list;
}

static int fill_json(json_t *out, const struct target *target)
{
	const struct segfs_info *info = &target->status.info;
	json_t *failure = info->failed ? json_string(strerror((int)info->failed)) : json_null();
	int failed = json_object_set_new(out, "volume", cli_json_bytes(target->volume_path));

	failed |= json_object_set_new(out, "label", cli_json_bytes(info->label));
	failed |= json_object_set_new(out, "uuid", json_string(format_uuid(info->uuid).text));
	failed |= set_number(out, "format_version", info->format_version);
	failed |= json_object_set_new(out, "role", json_string(role_of(info)));
	failed |= json_object_set_new(out, "receiving", json_boolean(info->receiving));
	failed |= json_object_set_new(out, "incomplete", json_boolean(info->incomplete));
	failed |= json_object_set_new(out, "failed", failure);
	failed |= json_object_set_new(out, "compression", json_string(codec_name(info->codec)));
	failed |= json_object_set_new(out, "tid", cli_json_tid(info->tid));
	failed |= json_object_set_new(out, "first_tid", cli_json_tid(info->first_tid));
	failed |= set_number(out, "past_views", target->status.views);
	failed |= set_number(out, "segment_size", info->segment_size);
	failed |= set_number(out, "segments_total", info->segments);
	failed |= set_number(out, "segments_used", info->segments_used);
	failed |= json_object_set_new(out, "devices", devices_json(&target->status));
	failed |= json_object_set_new(out, "end_missing", json_boolean(info->end_missing));
	failed |= set_number(out, "inodes", info->inodes);
	failed |= set_number(out, "total_bytes", info->total_bytes);
	failed |= set_number(out, "live_bytes", info->live_bytes);
	failed |= set_number(out, "history_bytes", info->history_bytes);
	failed |= set_number(out, "pinned_bytes", info->pinned_bytes);
	failed |= set_number(out, "index_bytes", info->index_bytes);
	failed |= set_number(out, "reclaimable_bytes", info->reclaimable_bytes);
	failed |= set_number(out, "reserved_bytes", info->reserved_bytes);
	failed |= set_number(out, "free_bytes", info->free_bytes);
	failed |= set_number(out, "available_bytes", info->available_bytes);
	failed |= json_object_set_new(out, "pruned_early_tid",
	                              info->squeezed_tid ? cli_json_tid(info->squeezed_tid)
	                                                 : json_null());
	failed |= set_number(out, "cache_bytes", info->cache_bytes);
	return failed;
}

static int print_json(struct target *target, bool segments)
{
	json_t *out = json_object();
	int rc = 0;

	if (fill_json(out, target) ||
	    (segments && json_object_set_new(out, "segments", json_array())))
		rc = cli_fail(-ENOMEM, "cannot write JSON", NULL);
	else if (segments)
		rc = each_segment(target, append_segment, json_object_get(out, "segments"));
	if (!rc)
		return cli_print_json(out);
	json_decref(out);
	return rc;
}

static int run(int argc, char **argv)
{
	struct settings settings = {0};
	struct target target;
	char **operands;
	int status = cli_parse(&command_info, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (target_open(&target, operands[0]))
		return EXIT_FAILURE;
	return target_finish(&target, settings.json ? print_json(&target, settings.segments)
	                                            : print_text(&target, settings.segments));
}

static const struct option options[] = {
	{"segments", no_argument, NULL, 's'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_info = {
	.name = "info",
	.synopsis = "[--segments] [--json] FS",
	.summary = "show identity, TID and use of space",
	.help = "Shows a filesystem's identity, role, newest TID and use of space. Reclaimable\n"
		"bytes are freed by repacking. Available is about what can still be written,\n"
		"counting those and the history that may be pruned; df shows the same.\n"
		"FS is a mount point or a volume.\n\n"
		"  --segments  also draw the segment map\n"
		"  --json      print JSON, with sizes in bytes\n",
	.example = "segfs info --segments disk.img",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
