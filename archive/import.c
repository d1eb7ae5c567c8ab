#include "archive/import.h"

#include "archive/scan.h"
#include "archive/unpack.h"

static int plant_all(struct job *job, struct segfs *fs, const char *directory, const char *path)
{
	struct planter *planter;
	int rc = plant_open(job, fs, path, &planter);

	if (!rc)
		rc = directory ? scan(job, fs, directory, planter) : unpack(job, planter);
	if (!rc)
		rc = plant_finish(planter);
	plant_close(planter);
	return rc;
}

int import_tree(struct job *job, struct segfs *fs, const char *directory, const char *path,
                uint64_t *tid)
{
	int rc = segfs_begin(fs);

	if (rc)
		return rc;
	rc = plant_all(job, fs, directory, path);
	if (!rc)
		return segfs_commit(fs, tid);
	/* If this fails too, the next writer undoes the transaction, and no reader sees it. */
	(void)segfs_abort(fs);
	return rc;
}
