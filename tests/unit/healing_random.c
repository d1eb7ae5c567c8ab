/* Random histories get random damage, and must equal the model once they are healed. */
#include "tests/sim/compare.h"
#include "tests/sim/workload.h"
#include "tests/support/atlas.h"
#include "tests/support/peer.h"
#include "tests/unit/unit.h"

#ifndef TRIALS
#define TRIALS 24
#endif
#define STEPS 250
#define HITS_MAX 40

static void strike(struct fixture *f, const struct atlas *atlas, struct rng *rng, bool index)
{
	enum site_kind kind = (enum site_kind)rng_below(rng, index ? SITE_KINDS : SITE_NODES);
	const struct site *site = &atlas->sites[kind].at[rng_below(rng, atlas->sites[kind].count)];
	uint64_t offset = site->offset + rng_below(rng, site->length);

	if (!index && rng_one_in(rng, 40) && site->record.serial)
		memset(f->store->bytes + round_down(offset, MIB), 0, MIB);
	else if (rng_one_in(rng, 2))
		f->store->bytes[offset] ^= (uint8_t)(1U << rng_below(rng, 8));
	else
		memset(f->store->bytes + round_down(offset, SECTOR_SIZE), 0, SECTOR_SIZE);
}

static void run_trial(uint64_t seed)
{
	struct fixture *replica, *f = fixture_new((struct setup){
					 .size = 24 * MIB, .codec = (enum segfs_codec)(seed % 3)});
	struct workload work = {.rng = {seed},
	                        .world = &f->world,
	                        .slots = 20,
	                        .write_bits = 18,
	                        .tidiness = seed / 2 % 2 ? 2 : 0,
	                        .redacting = seed / 4 % 2};
	struct atlas atlas;

	workload_start(&work, f->fs);
	for (int i = 0; i < STEPS; i++)
		workload_step(&work);
	fixture_remount(f);
	workload_resume(&work, f->fs);
	replica = replica_of(f);
	CHECK_OK(
		segfs_repack(replica->fs,
	                     &(struct segfs_repack_options){
				     .recompress = true, .codec = (enum segfs_codec)(seed / 8 % 3)},
	                     &(struct segfs_repack_result){0}));
	CHECK_OK(segfs_checkpoint(f->fs));
	atlas = atlas_of(f->store);
	for (uint64_t hits = rng_between(&work.rng, 1, HITS_MAX); hits--;)
		strike(f, &atlas, &work.rng, false);
	CHECK_EQ(heal(f, replica).unavailable, 0);
	check_is_clean(f->store, f->options);
	compare_present(f->fs, &work.model);
	for (int i = 0; i < 4; i++)
		compare_past(f->fs, &work.model, &work.rng);
	atlas_free(&atlas);
	model_free(&work.model);
	fixture_free(replica);
	fixture_free(f);
}

TEST(random_damage_is_undone)
{
	for (uint64_t seed = 0; seed < TRIALS; seed++)
		run_trial(seed);
}
