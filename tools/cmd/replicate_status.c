#include "replicate/desk.h"
#include "replicate/util.h"
#include "snapshot/clock.h"
#include "tools/cmd/replicate.h"
#include "tools/host.h"
#include "tools/mounts.h"
#include "tools/report.h"
#include "tools/size.h"
#include "tools/source.h"

#include <unistd.h>

#define MAX_LAG_DEFAULT (60 * NSEC_PER_SEC)
/* Being level is confirmed by a heartbeat each second, and holds until one is missed. */
#define LEVEL_FOR (2 * NSEC_PER_SEC)

struct settings {
	bool json;
	const char *forget;
	uint64_t max_lag, now;
	struct replicate_status status;
};

static const char *const states[REPLICATE_STATES] = {
	[REPLICATE_DISCONNECTED] = "disconnected",
	[REPLICATE_CATCHING_UP] = "catching up",
	[REPLICATE_LEVEL] = "caught up",
	[REPLICATE_FULL] = "full",
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	if (key == 'j')
		settings->json = true;
	else if (key == 'f')
		settings->forget = value;
	else if (!clock_parse_duration(value, &settings->max_lag))
		return cli_usage(&command_replicate_status, "'%s' is not a time such as 90s or 2h",
		                 value);
	return EXIT_SUCCESS;
}

/* ---- Getting it ---- */

/* Reports if it leaves `err` empty. */
static int ask_idle(const char *path, struct settings *settings, struct segfs_error *err)
{
	const struct segfs_options options = {.read_only = !settings->forget,
	                                      .wait_ms = settings->forget ? VOLUME_WAIT_MS : 0};
	struct replicate_hub *hub;
	struct volume volume;
	int closed, rc = volume_open(&volume, path, &options);

	if (rc)
		return rc;
	hub = replicate_hub_new(volume.fs, NULL);
	if (!hub)
		rc = error_sys(err, -ENOMEM, "cannot read the status");
	else if (settings->forget)
		rc = replicate_hub_forget(hub, settings->forget, err);
	else
		replicate_hub_status(hub, &settings->status);
	replicate_hub_free(hub);
	closed = volume_close(&volume);
	return rc ? rc : closed;
}

static int ask(const char *fs, struct settings *settings)
{
	struct segfs_error err = {0}, why = {0};
	struct mount_entry entry;
	const char *path = mounts_find_dir(fs, &entry) ? fs : entry.volume;
	int forgotten, rc, fd = host_connect(fs, HOST_REPLICATE, &why);

	if (fd < 0 && fd != -ESRCH && fd != -ENOTCONN)
		return cli_fail(fd, fs, why.message);
	forgotten = settings->forget ? source_forget(path, settings->forget) : -ENOENT;
	if (forgotten == -EBUSY)
		rc = error_set(&err, forgotten, "'%s' is connected; stop it first",
		               settings->forget);
	else if (fd < 0)
		rc = ask_idle(path, settings, &err);
	else if (settings->forget)
		rc = replicate_ask_forget(fd, settings->forget, &err);
	else
		rc = replicate_ask_status(fd, &settings->status, &err);
	if (fd >= 0)
		close(fd);
	if (!rc && !settings->forget)
		source_recall(path, &settings->status);
	if (rc == -ENOENT && !forgotten)
		return 0;
	return rc && *err.message ? cli_fail(rc, fs, err.message) : rc;
}

/* ---- Judging it ---- */

static uint64_t lag_of(const struct settings *settings, const struct replicate_standing *standing)
{
	uint64_t age = excess(settings->now, standing->success);

	return standing->state == REPLICATE_LEVEL && age < LEVEL_FOR ? 0 : age;
}

static bool is_stale(const struct settings *settings, const struct replicate_standing *standing)
{
	return !standing->success || lag_of(settings, standing) > settings->max_lag;
}

static bool is_degraded(const struct replicate_status *status)
{
	return !status->slave && status->sync_ms && status->missed;
}

static int judge_slave(const struct settings *settings, const struct replicate_standing *standing,
                       const char *name, struct segfs_error *err)
{
	if (standing->state == REPLICATE_FULL)
		return error_set(err, -ENOSPC, "%s is full", name);
	if (!standing->success)
		return error_set(err, -ESTALE, "%s is stale: it has never caught up", name);
	if (is_stale(settings, standing))
		return error_set(err, -ESTALE, "%s is stale: %.1f s behind", name,
		                 (double)lag_of(settings, standing) / NSEC_PER_SEC);
	return 0;
}

/* Gives the first thing that is wrong. */
static int judge(const struct settings *settings, struct segfs_error *err)
{
	const struct replicate_status *status = &settings->status;
	int rc = status->slave ? judge_slave(settings, &status->source, "this slave", err) : 0;

	if (is_degraded(status))
		return error_set(err, -ETIMEDOUT,
		                 "degraded: fsync has returned for writes that no slave has");
	for (size_t i = 0; !rc && i < REPLICATE_SLAVES_MAX; i++) {
		if (*status->slaves[i].name)
			rc = judge_slave(settings, &status->slaves[i], status->slaves[i].name, err);
	}
	return rc;
}

/* The accounts date from the last contact. The volume's own TID is of now. */
static void bring_up_to_date(struct replicate_status *status)
{
	status->source.cursor = status->tid;
	status->source.source_tid = max64(status->source.source_tid, status->tid);
	for (size_t i = 0; i < REPLICATE_SLAVES_MAX; i++) {
		struct replicate_standing *standing = &status->slaves[i];

		standing->source_tid = status->tid;
		if (standing->state == REPLICATE_LEVEL && standing->cursor < status->tid)
			standing->state = REPLICATE_CATCHING_UP;
	}
}

/* ---- Showing it ---- */

static json_t *json_time(uint64_t time)
{
	return time ? report_json_time(time) : json_null();
}

static json_t *json_standing(const struct settings *settings,
                             const struct replicate_standing *standing, bool named)
{
	return json_pack(
		"{s:o*, s:o, s:s, s:b, s:o, s:o, s:I, s:o, s:I, s:o, s:o, s:o, s:o}", "name",
		named ? cli_json_bytes(standing->name) : NULL, "address",
		cli_json_bytes(standing->address), "state", states[standing->state], "stale",
		is_stale(settings, standing), "cursor", cli_json_tid(standing->cursor),
		"source_tid", cli_json_tid(standing->source_tid), "lag_tids",
		(json_int_t)excess(standing->source_tid, standing->cursor), "lag_seconds",
		standing->success ? json_real((double)lag_of(settings, standing) / NSEC_PER_SEC)
				  : json_null(),
		"bytes", (json_int_t)standing->bytes, "last_contact", json_time(standing->contact),
		"last_success", json_time(standing->success), "last_error",
		*standing->error ? cli_json_bytes(standing->error) : json_null(), "last_error_time",
		json_time(standing->failure));
}

static int print_json(const struct settings *settings, bool healthy)
{
	const struct replicate_status *status = &settings->status;
	json_t *slaves = json_array();

	for (size_t i = 0; slaves && i < REPLICATE_SLAVES_MAX; i++) {
		const struct replicate_standing *standing = &status->slaves[i];

		if (*standing->name &&
		    json_array_append_new(slaves, json_standing(settings, standing, true))) {
			json_decref(slaves);
			slaves = NULL;
		}
	}
	return cli_print_json(json_pack(
		"{s:s, s:o, s:b, s:b, s:{s:f, s:b, s:I}, s:o, s:o}", "role",
		status->slave ? "slave" : "master", "tid", cli_json_tid(status->tid), "healthy",
		healthy, "following", status->following != 0, "sync", "timeout_seconds",
		(double)status->sync_ms / 1000, "degraded", is_degraded(status), "timeouts",
		(json_int_t)status->timeouts, "source",
		status->slave ? json_standing(settings, &status->source, false) : json_null(),
		"slaves", slaves));
}

static void print_text_line(const char *label, const char *text)
{
	printf("%-16s", label);
	cli_print_escaped(stdout, *text ? text : "unknown");
	putchar('\n');
}

static void print_time(const char *label, uint64_t time)
{
	print_text_line(label, time ? clock_local(time).text : "never");
}

static void print_standing(const struct settings *settings,
                           const struct replicate_standing *standing)
{
	printf("  state         %s%s\n", states[standing->state],
	       is_stale(settings, standing) ? ", stale" : "");
	printf("  cursor        " TID_FORMAT "\n  lag           ", standing->cursor);
	if (standing->success)
		printf("%.1f s", (double)lag_of(settings, standing) / NSEC_PER_SEC);
	else
		fputs("everything", stdout);
	if (standing->source_tid > standing->cursor)
		printf(", up to " TID_FORMAT, standing->source_tid);
	printf("\n  bytes         %s\n", size_format(standing->bytes).text);
	print_time("  last contact", standing->contact);
	print_time("  last success", standing->success);
	fputs("  last error    ", stdout);
	if (*standing->error)
		printf("%s: ", clock_local(standing->failure).text);
	cli_print_escaped(stdout, *standing->error ? standing->error : "none");
	putchar('\n');
}

static void print_text(const struct settings *settings)
{
	const struct replicate_status *status = &settings->status;
	bool any = status->slave;

	if (status->slave)
		printf("role            slave, %sfollowing\n", status->following ? "" : "not ");
	else
		puts("role            master");
	printf("tid             " TID_FORMAT "\n", status->tid);
	if (!status->slave && status->sync_ms)
		printf("synchronous     %s; waits %g s; %" PRIu64 " time-out%s\n",
		       is_degraded(status) ? "degraded" : "yes", (double)status->sync_ms / 1000,
		       status->timeouts, cli_plural(status->timeouts));
	if (status->slave) {
		print_text_line("source", status->source.address);
		print_standing(settings, &status->source);
	}
	for (size_t i = 0; i < REPLICATE_SLAVES_MAX; i++) {
		if (!*status->slaves[i].name)
			continue;
		any = true;
		print_text_line("slave", status->slaves[i].name);
		print_text_line("  address", status->slaves[i].address);
		print_standing(settings, &status->slaves[i]);
	}
	if (!any)
		puts("slaves          none");
}

static int run(int argc, char **argv)
{
	struct settings settings = {.max_lag = MAX_LAG_DEFAULT};
	struct segfs_error err = {0};
	char **operands;
	int rc, status = cli_parse(&command_replicate_status, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	rc = ask(operands[0], &settings);
	if (rc || settings.forget)
		return rc ? EXIT_FAILURE : EXIT_SUCCESS;
	settings.now = clock_now();
	bring_up_to_date(&settings.status);
	rc = judge(&settings, &err);
	if (!settings.json)
		print_text(&settings);
	else if (print_json(&settings, !rc))
		return EXIT_FAILURE;
	if (rc && !cli_flush())
		cli_fail(rc, operands[0], err.message);
	return rc ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"max-lag", required_argument, NULL, 'l'},
	{"forget", required_argument, NULL, 'f'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_replicate_status = {
	.name = "replicate status",
	.synopsis = "[--max-lag T] [--json] [--forget NAME] FS",
	.help = "Shows how a slave stands with its source, and how each slave of FS stands with\n"
		"it. The lag is the time since the slave was last known to have everything.\n"
		"Exits with 1 if a slave is stale or full, or synchronous mode is degraded.\n\n"
		"  --max-lag T    a slave is stale beyond this lag (60s)\n"
		"  --json         print JSON\n"
		"  --forget NAME  instead, drop a slave that is gone for good\n",
	.example = "segfs replicate status --max-lag 10m mnt || mail -s 'backup is behind' root",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
