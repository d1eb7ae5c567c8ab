#include "tools/stop.h"

#include "replicate/util.h"
#include "tools/cli.h"
#include "tools/progress.h"

#include <signal.h>
#include <sys/eventfd.h>

static volatile sig_atomic_t stop_fd = -1;

void stop_now(void)
{
	fd_ring(stop_fd);
}

static void on_signal(int signal_number)
{
	(void)signal_number;
	stop_now();
}

int stop_begin(void)
{
	static const int signals[] = {SIGINT, SIGTERM, SIGHUP};
	const struct sigaction action = {.sa_handler = on_signal, .sa_flags = (int)SA_RESETHAND};

	stop_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (stop_fd < 0)
		return cli_fail(last_error(), "cannot start", NULL);
	progress_begin();
	for (size_t i = 0; i < ARRAY_SIZE(signals); i++) {
		struct sigaction old;

		if (!sigaction(signals[i], NULL, &old) && old.sa_handler != SIG_IGN)
			sigaction(signals[i], &action, NULL);
	}
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	return stop_fd;
}
