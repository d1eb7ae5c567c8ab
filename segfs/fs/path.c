/* From an inode to a path. */
#include "segfs/object/path.h"
#include "segfs/fs/fs.h"

int segfs_path(struct segfs *fs, uint64_t at, uint64_t ino, char *path, size_t len)
{
	struct op op;
	int rc = op_enter(&op, &fs->engine, at);

	op_freeze(&op);
	return op_leave(&op, rc == RETRY ? path_of(&op, ino, path, len) : rc);
}
