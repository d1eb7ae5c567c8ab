#include "tests/support/findings.h"

#include <stdio.h>
#include <string.h>

static void hear(void *context, const struct segfs_finding *finding)
{
	static const char *const kinds[] = {"note", "fault", "lost", "mended"};
	struct findings *findings = context;
	size_t used = strlen(findings->text);

	snprintf(findings->text + used, sizeof(findings->text) - used, "%s %s: %s\n",
	         kinds[finding->kind], finding->path ? finding->path : "-", finding->message);
}

static const struct findings *run(struct fixture *f, struct segfs_check_options options)
{
	static struct findings findings;
	struct segfs_check_options plain = {.cache_size = f->options.cache_size,
	                                    .env = f->options.env};

	findings.text[0] = '\0';
	options.cache_size = plain.cache_size;
	options.env = plain.env;
	options.context = &findings;
	options.finding = hear;
	findings.result = check_store(f->store, options);
	if ((options.repair || options.rebuild_index) &&
	    (findings.result.remaining || check_store(f->store, plain).remaining))
		FAIL("faults remain after:\n%s", findings.text);
	return &findings;
}

const struct findings *findings_of_check(struct fixture *f)
{
	return run(f, (struct segfs_check_options){0});
}

const struct findings *findings_of_repair(struct fixture *f)
{
	return run(f, (struct segfs_check_options){.repair = true});
}

const struct findings *findings_of_rebuild(struct fixture *f)
{
	return run(f, (struct segfs_check_options){.rebuild_index = true});
}

void check_said(const struct findings *findings, const char *text)
{
	if (!strstr(findings->text, text))
		FAIL("\"%s\" is not among:\n%s", text, findings->text);
}
