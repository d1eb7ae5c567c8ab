#include "segfs/index/index.h"

/* The jobs vector has room for every dirty node. */
static int copy(struct writeout *out, struct cache *cache, struct node *node,
                struct write_job *parent, unsigned item, bool of_records)
{
	struct write_job *job = job_new(cache);
	int rc = 0;

	if (!job)
		return -ENOMEM;
	job->node = node;
	job->parent = parent;
	job->item = item;
	job->of_records = of_records;
	job->page = node->page;
	node->job = job;
	node->dirty = false;
	cache->dirty_bytes -= NODE_SIZE;
	cache->leaving_bytes += NODE_SIZE;
	for (unsigned i = 0; !rc && node->page.level && i < page_count(&node->page); i++)
		if (node->children[i] && node->children[i]->dirty)
			rc = copy(out, cache, node->children[i], job, i, of_records);
	out->jobs.at[out->jobs.count++] = job;
	return rc;
}

int writeout_begin(struct writeout *out, struct tree trees[TREE_COUNT])
{
	struct cache *cache = trees[0].cache;
	int rc;

	*out = (struct writeout){.stored_bytes = cache->stored_bytes};
	cache_make_room(cache, cache->dirty_bytes / NODE_SIZE);
	rc = vec_reserve(&out->jobs, cache->dirty_bytes / NODE_SIZE);
	for (int t = 0; !rc && t < TREE_COUNT; t++) {
		out->roots[t] = trees[t].stored;
		if (trees[t].root->dirty)
			rc = copy(out, cache, trees[t].root, NULL, 0, t != TREE_NAMES);
		out->root_jobs[t] = trees[t].root->job;
	}
	cache_trim(cache, NULL);
	return rc;
}

static struct disk_child describe(const struct write_job *job, const struct pointer *where)
{
	const struct page *page = &job->page;
	struct tid_range all = {UINT64_MAX, 0};
	uint64_t oldest = where->serial;

	for (unsigned i = 0; i < page_count(page); i++) {
		struct tid_range one = all;

		if (page->level) {
			const struct disk_child *child = page_child(page, i);

			oldest = min64(oldest, get64(child->oldest));
			one = (struct tid_range){get64(child->earliest), get64(child->latest)};
		} else if (job->of_records) {
			one = entry_tids(page, i);
		}
		all = (struct tid_range){min64(all.earliest, one.earliest),
		                         max64(all.latest, one.latest)};
	}
	return (struct disk_child){pointer_encode(where), put64(oldest), put64(all.earliest),
	                           put64(all.latest)};
}

int writeout_write(struct writeout *out, struct store_writer *writer)
{
	int rc = 0;

	for (size_t j = 0; j < out->jobs.count; j++) {
		struct write_job *job = out->jobs.at[j];
		struct pointer where;

		rc = store_append_page(writer, &job->page, &where);
		if (rc)
			return rc;
		job->result = describe(job, &where);
		if (job->parent)
			*page_child(&job->parent->page, job->item) = job->result;
		out->stored_bytes += where.length;
	}
	for (int t = 0; t < TREE_COUNT; t++)
		if (out->root_jobs[t])
			out->roots[t] = out->root_jobs[t]->result;
	return store_drain(writer);
}

static void finish(struct cache *cache, const struct write_job *job, bool written)
{
	struct node *node = job->node;

	node->job = NULL;
	if (!written)
		node_dirty(cache, node);
	if (!node->dirty) {
		node->stored = get32(job->result.pointer.length);
		cache->stored_bytes += node->stored;
		if (node->parent)
			*page_child(&node->parent->page, node_position(node)) = job->result;
	}
	node_touch(cache, node);
}

void writeout_end(struct writeout *out, struct tree trees[TREE_COUNT], bool written)
{
	struct cache *cache = trees[0].cache;

	for (size_t j = 0; j < out->jobs.count; j++) {
		if (out->jobs.at[j]->node)
			finish(cache, out->jobs.at[j], written);
		job_free(cache, out->jobs.at[j]);
	}
	for (int t = 0; written && t < TREE_COUNT; t++)
		trees[t].stored = out->roots[t];
	cache->leaving_bytes = 0;
	vec_free(&out->jobs);
	cache_trim(cache, NULL);
}
