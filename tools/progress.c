#include "tools/progress.h"

#include "tools/cli.h"

#include <signal.h>
#include <time.h>
#include <unistd.h>

#define REDRAW_MS 200

static volatile sig_atomic_t stop_asked;
static bool terminal, shown;
static int64_t next_draw_ms;

static void ask_to_stop(int signal_number)
{
	(void)signal_number;
	stop_asked = 1;
}

void progress_begin(void)
{
	static const int signals[] = {SIGINT, SIGTERM, SIGHUP};
	const struct sigaction action = {.sa_handler = ask_to_stop,
	                                 .sa_flags = (int)(SA_RESTART | SA_RESETHAND)};
	const char *kind = getenv("TERM");

	terminal = isatty(STDERR_FILENO) && !(kind && !strcmp(kind, "dumb"));
	for (size_t i = 0; i < ARRAY_SIZE(signals); i++) {
		struct sigaction old;

		/* nohup(1) and a script's background jobs rely on these staying ignored. */
		if (!sigaction(signals[i], NULL, &old) && old.sa_handler != SIG_IGN)
			sigaction(signals[i], &action, NULL);
	}
}

static bool time_to_draw(void)
{
	struct timespec now;
	int64_t now_ms;

	if (clock_gettime(CLOCK_MONOTONIC_COARSE, &now))
		return false;
	now_ms = (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
	if (now_ms < next_draw_ms)
		return false;
	next_draw_ms = now_ms + REDRAW_MS;
	return true;
}

bool progress_step(const char *stage, uint64_t done, uint64_t total)
{
	if (terminal && time_to_draw()) {
		if (total)
			fprintf(stderr, "\r%s: %.1f%%\033[K", stage,
			        done < total ? 100.0 * (double)done / (double)total : 100.0);
		else
			fprintf(stderr, "\r%s: %" PRIu64 "\033[K", stage, done);
		fflush(stderr);
		shown = true;
	}
	return !stop_asked;
}

bool progress_stopped(void)
{
	return stop_asked;
}

void progress_clear(void)
{
	if (!shown)
		return;
	fputs("\r\033[K", stderr);
	fflush(stderr);
	shown = false;
}
