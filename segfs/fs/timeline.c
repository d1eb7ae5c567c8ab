/* Which TIDs are kept, and going back to one. */
#include "segfs/fs/fs.h"
#include "segfs/object/rollback.h"

void segfs_nearest(struct segfs *fs, uint64_t tid, uint64_t *before, uint64_t *after)
{
	struct engine *engine = &fs->engine;

	pthread_mutex_lock(&engine->lock);
	*before = tid < engine->first_tid ? 0 : min64(tid, engine_tid(engine));
	*after = tid > engine_tid(engine) ? 0 : max64(tid, engine->first_tid);
	pthread_mutex_unlock(&engine->lock);
}

int segfs_pin(struct segfs *fs, uint64_t tid)
{
	struct map_cell *cell;
	struct op op;
	int rc = op_enter(&op, &fs->engine, tid);

	if (rc != RETRY || tid == SEGFS_NOW)
		return op_leave(&op, -ERANGE);
	cell = map_add(&fs->engine.pinned, tid);
	if (cell)
		cell->number++;
	return op_leave(&op, cell ? 0 : -ENOMEM);
}

void segfs_unpin(struct segfs *fs, uint64_t tid)
{
	struct engine *engine = &fs->engine;
	struct map_cell *cell;

	pthread_mutex_lock(&engine->lock);
	cell = tid ? map_find(&engine->pinned, tid) : NULL;
	if (cell && !--cell->number)
		map_remove(&engine->pinned, tid);
	pthread_mutex_unlock(&engine->lock);
}

int segfs_rollback(struct segfs *fs, uint64_t to, uint64_t *tid)
{
	struct op op;

	op_enter(&op, &fs->engine, SEGFS_NOW);
	return op_leave(&op, rollback(&op, to, tid));
}
