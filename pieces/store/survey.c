#include "pieces/store/survey.h"

#include <errno.h>

#include "pieces/store/piece.h"

enum verdict {
	LEAVE,
	TRASH,
	RESTORE,
	CLEAR,
};

struct rule {
	enum verdict (*judge)(const struct rule *rule, const struct slot *slot);
	const struct filter *keep;
	uint64_t before;
};

static void add(struct piece_count *count, const struct slot *slot)
{
	if (slot->length >= sizeof(struct piece_header)) {
		count->pieces++;
		count->bytes += slot->length - sizeof(struct piece_header);
	}
}

static int carry_out(struct survey *survey, const struct slot *slot, enum verdict verdict)
{
	int rc = 0;

	if (verdict == LEAVE)
		return 0;
	if (!survey->dry_run)
		rc = verdict == CLEAR
		             ? slots_clear(survey->slots, slot->number)
		             : slots_set_trashed(survey->slots, slot->number, verdict == TRASH);
	if (!rc)
		add(&survey->changed, slot);
	return rc;
}

static bool is_stopped(const struct survey *survey, uint64_t number)
{
	return survey->go_on && !survey->go_on(number, SLOT_COUNT);
}

static int walk(struct survey *survey, const struct rule *rule)
{
	struct slot slot;
	int rc;

	for (uint64_t next = 0; (rc = slots_next(survey->slots, next, SLOT_COUNT, &slot)) > 0;
	     next = slot.number + 1) {
		if (is_stopped(survey, slot.number))
			return -ECANCELED;
		add(slot.trashed ? &survey->trash : &survey->live, &slot);
		rc = rule ? carry_out(survey, &slot, rule->judge(rule, &slot)) : 0;
		if (rc)
			break;
	}
	return rc;
}

int survey_count(struct survey *survey)
{
	return walk(survey, NULL);
}

static enum verdict judge_garbage(const struct rule *rule, const struct slot *slot)
{
	if (!slot->length || slot->trashed || slot->uploaded >= rule->before)
		return LEAVE;
	return filter_has(rule->keep, slot->number / BUCKET_SLOTS) ? LEAVE : TRASH;
}

int survey_collect(struct survey *survey, const struct filter *keep, uint64_t before)
{
	return walk(survey, &(struct rule){judge_garbage, keep, before});
}

static enum verdict judge_restorable(const struct rule *rule, const struct slot *slot)
{
	(void)rule;
	return slot->trashed ? RESTORE : LEAVE;
}

int survey_restore(struct survey *survey)
{
	return walk(survey, &(struct rule){.judge = judge_restorable});
}

static enum verdict judge_trash(const struct rule *rule, const struct slot *slot)
{
	return !slot->length || (slot->trashed && slot->trashed < rule->before) ? CLEAR : LEAVE;
}

/* For a mark whose hour has come. */
static int expire(struct survey *survey, const struct rule *rule, const struct expiry *expiry)
{
	struct slot slot;
	int rc = slots_next(survey->slots, expiry->number, expiry->number + 1, &slot);

	if (rc < 0)
		return rc;
	if (!rc || slot.uploaded > expiry->marked)
		return survey->dry_run ? 0 : slots_clear_expiry(survey->slots, expiry->number);
	/* After a dry run, the trash that it has counted is still there. */
	return carry_out(survey, &slot, judge_trash(rule, &slot) == CLEAR ? LEAVE : CLEAR);
}

int survey_empty(struct survey *survey, uint64_t before, uint64_t now)
{
	const struct rule rule = {.judge = judge_trash, .before = before};
	struct expiry expiry;
	int rc = walk(survey, &rule);

	for (uint64_t next = 0; !rc && (rc = slots_next_expiry(survey->slots, next, &expiry)) > 0;
	     next = expiry.number + 1) {
		if (is_stopped(survey, expiry.number))
			return -ECANCELED;
		rc = expiry.time <= now ? expire(survey, &rule, &expiry) : 0;
	}
	return rc;
}
