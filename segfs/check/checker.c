#include "segfs/check/checker.h"

#include <stdarg.h>
#include <stdio.h>

#include "segfs/object/path.h"

#define PATH_ROOM (16 * KIB)

int blind_add(blind_list *list, int tree, const struct scan *scan)
{
	return vec_push(list,
	                ((struct blind_spot){scan->key.major,
	                                     max64(scan->key.major, scan->next.major), tree}));
}

static int locate(const void *key, const void *item)
{
	const struct blind_spot *wanted = key, *spot = item;

	if (wanted->tree != spot->tree)
		return wanted->tree - spot->tree;
	return (wanted->first > spot->last) - (wanted->first < spot->first);
}

bool blind_has(const blind_list *list, int tree, uint64_t object)
{
	const struct blind_spot wanted = {object, object, tree};

	return list->count && bsearch(&wanted, list->at, list->count, sizeof(wanted), locate);
}

void checker_begin(struct checker *checker, struct segfs *fs)
{
	checker->fs = fs;
	checker->engine = &fs->engine;
	op_enter(&checker->op, checker->engine, SEGFS_NOW);
}

int checker_end(struct checker *checker, int rc)
{
	checker->fs = NULL;
	checker->engine = NULL;
	return op_leave(&checker->op, rc);
}

uint64_t last_kept(const struct engine *engine, const struct record *record)
{
	uint64_t at = record_last_seen(record);
	const struct gap *gap = gaps_find(&engine->gaps, at);

	return gap && gap->first > record->create ? gap->first - 1 : at;
}

/* A file that is open loses its name before its contents. Moves *at back to when it last had one.
 */
static int rewind_to_name(struct op *op, uint64_t ino, uint64_t *at)
{
	struct key cursor = names_of(ino, *at);
	struct entry name;
	int rc;

	PERSIST(rc, index_next_name(&op->engine->index, &op->pins, &cursor, &name));
	/* After a crash the index may still have a name that was pruned. */
	if (!rc && gaps_find(&op->engine->gaps, last_kept(op->engine, &name.record)))
		rc = -ENOENT;
	if (!rc)
		op->at = *at = min64(*at, last_kept(op->engine, &name.record));
	return rc;
}

/* The path is the caller's to free. */
static char *find_path(struct checker *checker, uint64_t ino, uint64_t *at)
{
	struct op op = {.engine = checker->engine, .at = *at};
	char *path = malloc(PATH_ROOM);
	int rc = path ? path_of(&op, ino, path, PATH_ROOM) : -ENOMEM;

	if (rc == -ENOENT && *at != SEGFS_NOW && !rewind_to_name(&op, ino, at))
		rc = path_of(&op, ino, path, PATH_ROOM);
	if (rc) {
		free(path);
		path = NULL;
	}
	op_move_on(&op);
	return path;
}

void checker_tell(struct checker *checker, enum segfs_finding_kind kind, uint64_t ino, uint64_t at,
                  const char *format, ...)
{
	struct segfs_finding *last = &checker->last;
	char message[256], *path = NULL;
	va_list arguments;

	if (!object_has_inode(ino))
		ino = 0;
	if (ino && last->ino == ino && last->kind == kind && last->message == format &&
	    (last->at == SEGFS_NOW) == (at == SEGFS_NOW))
		return;
	*last = (struct segfs_finding){kind, ino, at, NULL, format};
	checker->result->findings[kind]++;
	checker->result->remaining += kind == SEGFS_FINDING_FAULT;
	if (!checker->options->finding)
		return;
	va_start(arguments, format);
	vsnprintf(message, sizeof(message), format, arguments);
	va_end(arguments);
	if (ino)
		path = find_path(checker, ino, &at);
	checker->options->finding(checker->options->context,
	                          &(struct segfs_finding){kind, ino, at, path, message});
	free(path);
}

void checker_tell_bad_data(struct checker *checker, uint64_t ino, uint64_t at, const char *what)
{
	uint64_t before = checker->result->remaining;

	checker_tell(checker, SEGFS_FINDING_FAULT, ino, at, "damaged %s", what);
	checker->bad_data += checker->result->remaining - before;
}

int checker_progress(struct checker *checker, const char *stage, uint64_t done, uint64_t total)
{
	const struct segfs_check_options *options = checker->options;

	return !options->progress || options->progress(options->context, stage, done, total)
	               ? 0
	               : -ECANCELED;
}
