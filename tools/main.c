/* The segfs command: picks a subcommand and runs it. */
#include "config.h"

#include "pieces/command.h"
#include "tools/cmd/commands.h"
#include "tools/helpers/helpers.h"
#include "tools/spelling.h"

#include <fcntl.h>
#include <locale.h>
#include <malloc.h>
#include <unistd.h>

static const struct command *const commands[] = {
	&command_mkfs,     &command_mount,    &command_umount, &command_sync,
	&command_info,     &command_history,  &command_undo,   &command_diff,
	&command_rollback, &command_snapshot, &command_config, &command_nohistory,
	&command_prune,    &command_purge,    &command_repack, &command_volume,
	&command_digest,   &command_fsck,     &command_scrub,  &command_replicate,
	&command_send,     &command_receive,  &command_ls,     &command_cat,
	&command_import,   &command_export,   &command_pieces, NULL,
};

static int print_help(void)
{
	puts("usage: segfs COMMAND [OPTION...] ARGUMENT...\n\n"
	     "A log-structured filesystem that keeps every save.\n\nCommands:");
	for (const struct command *const *each = commands; *each; each++)
		printf("  %-9s %s\n", (*each)->name, (*each)->summary);
	puts("\nVOLUME is an image file, a block device or rados://POOL/NAME, or several\n"
	     "joined by commas.\n"
	     "FS is a mount point or a VOLUME.\n"
	     "See 'segfs COMMAND --help' and segfs(8); 'segfs --version' prints the version.\n\n"
	     "Example:\n  segfs mkfs --size 2G disk.img && segfs mount disk.img mnt");
	return EXIT_SUCCESS;
}

/* The command that a word which is none may stand for, or NULL. */
static const char *guess_command(const char *typed)
{
	static const char *const synonyms[][2] = {
		{"format", "mkfs"},
		{"check", "fsck"},
		{"repair", "fsck --repair"},
		{"restore", "undo"},
		{"log", "history"},
		{"df", "info"},
		{"resize", "volume grow"},
		{"grow", "volume grow"},
		{"keygen", "replicate keygen"},
		{"serve", "replicate serve"},
		{"follow", "replicate follow"},
		{"status", "replicate status"},
		{"promote", "replicate promote"},
		{"version", "--version"},
	};

	for (size_t i = 0; i < ARRAY_SIZE(synonyms); i++) {
		if (!strcasecmp(typed, synonyms[i][0]))
			return synonyms[i][1];
	}
	for (const struct command *const *each = commands; *each; each++) {
		if (spelling_is_near(typed, (*each)->name))
			return (*each)->name;
	}
	return NULL;
}

static int refuse_command(const char *typed)
{
	const char *guess = guess_command(typed);

	if (guess)
		cli_error("unknown command '%s'; try 'segfs %s', or see 'segfs --help'", typed,
		          guess);
	else if (typed[0] == '-')
		cli_error("unknown option '%s'; the command comes first; see 'segfs --help'",
		          typed);
	else
		cli_error("unknown command '%s'; see 'segfs --help'", typed);
	return EXIT_USAGE;
}

static int run_command(int argc, char **argv)
{
	for (const struct command *const *each = commands; *each; each++) {
		if (!strcmp(argv[0], (*each)->name))
			return (*each)->run(argc, argv);
	}
	return refuse_command(argv[0]);
}

static int print_version(void)
{
	puts("segfs " PACKAGE_VERSION);
	return EXIT_SUCCESS;
}

/* What the name of a link to this program stands for, or NULL. */
static const struct command *helper_named(const char *name)
{
	static const struct {
		const char *name;
		const struct command *command;
	} links[] = {
		{"mkfs.segfs", &command_mkfs},
		{"fsck.segfs", &helper_fsck},
		{"mount.segfs", &helper_mount},
		{"umount.segfs", &helper_umount},
		/* The type that the kernel lists. */
		{"mount.fuse.segfs", &helper_mount},
		{"umount.fuse.segfs", &helper_umount},
	};

	for (size_t i = 0; i < ARRAY_SIZE(links); i++) {
		if (!strcmp(name, links[i].name))
			return links[i].command;
	}
	return NULL;
}

static bool asks_for_help(const char *word)
{
	return !strcmp(word, "help") || !strcmp(word, "--help") || !strcmp(word, "-h");
}

/* `topic` is a command and perhaps its action, and ends with NULL. */
static int print_help_on(char **topic)
{
	char *words[] = {topic[0], "--help", NULL, NULL};

	if (!topic[0] || asks_for_help(topic[0]))
		return print_help();
	if (!topic[1] || topic[1][0] == '-')
		return run_command(2, words);
	words[1] = topic[1];
	words[2] = "--help";
	return run_command(3, words);
}

static int dispatch(int argc, char **argv)
{
	const struct command *helper = helper_named(program_invocation_short_name);

	if (argc > 1 && (!strcmp(argv[1], "--version") || !strcmp(argv[1], "-V")))
		return print_version();
	if (helper)
		return helper->run(argc, argv);
	if (argc < 2) {
		cli_error("no command given; see 'segfs --help'");
		return EXIT_USAGE;
	}
	if (asks_for_help(argv[1]))
		return print_help_on(argv + 2);
	return run_command(argc - 1, argv + 1);
}

/* Were a standard stream closed, a volume would take its number and receive our messages. */
static int occupy_standard_streams(void)
{
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
		if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDONLY) != fd)
			return -EBADF;
	}
	return 0;
}

/* Buffers of a few MiB come and go all the time, and would each be mapped and zeroed afresh. */
static void tune_heap(void)
{
#ifdef M_ARENA_MAX
	mallopt(M_ARENA_MAX, 2);
	mallopt(M_MMAP_THRESHOLD, 4 << 20);
	mallopt(M_TRIM_THRESHOLD, 20 << 20);
#endif
}

int main(int argc, char **argv)
{
	int status;

	if (occupy_standard_streams())
		return EXIT_FAILURE;
	setlocale(LC_CTYPE, "");
	tune_heap();
	/* Keeps each error in one write, whole among other processes' output. */
	setvbuf(stderr, NULL, _IOLBF, 0);

	status = dispatch(argc, argv);
	return status == EXIT_SUCCESS && cli_flush() ? EXIT_FAILURE : status;
}
