#include "tools/size.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#define DIGITS "0123456789"

static const char units[] = "KMGTPE";

static bool parse_unit(const char *text, uint64_t *unit)
{
	const char *letter;

	*unit = 1;
	if (!*text || !strcasecmp(text, "B"))
		return true;
	letter = strchr(units, toupper((unsigned char)*text));
	if (!letter)
		return false;
	*unit <<= 10 * (letter - units + 1);
	text++;
	return !*text || !strcasecmp(text, "B") || !strcasecmp(text, "iB");
}

/* strtod() would round large sizes, and take signs, exponents and "nan". */
bool size_parse(const char *text, uint64_t *bytes)
{
	size_t digits = strspn(text, DIGITS), decimals = 0;
	const char *rest = text + digits;
	uint64_t unit, whole = 0, part = 0;

	if (*rest == '.') {
		decimals = strspn(++rest, DIGITS);
		if (!decimals)
			return false;
	}
	if (!digits || !parse_unit(rest + decimals, &unit) || (decimals && unit == 1))
		return false;
	for (size_t i = 0; i < digits; i++) {
		if (whole > INT64_MAX / 10)
			return false;
		whole = whole * 10 + (uint64_t)(text[i] - '0');
	}
	while (decimals--)
		part = (part + unit * (uint64_t)(rest[decimals] - '0')) / 10;
	if (whole > INT64_MAX / unit)
		return false;
	*bytes = whole * unit + part;
	return *bytes != 0;
}

struct size_text size_format(uint64_t bytes)
{
	struct size_text out;
	double value = (double)bytes / 1024;
	size_t unit = 0;

	if (bytes < 1024) {
		snprintf(out.text, sizeof(out.text), "%" PRIu64 " B", bytes);
		return out;
	}
	for (; value >= 1023.95; unit++)
		value /= 1024;
	snprintf(out.text, sizeof(out.text), "%.1f %ciB", value, units[unit]);
	return out;
}
