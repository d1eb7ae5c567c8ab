/* A clean stop, for a command that waits on descriptors. It takes the place of progress_begin(). */
#ifndef TOOLS_STOP_H
#define TOOLS_STOP_H

/*
 * Returns an eventfd that SIGINT, SIGTERM and SIGHUP make readable; they also interrupt system
 * calls, and the same one again kills. SIGPIPE and SIGXFSZ are ignored. Reports.
 */
int stop_begin(void);

/* As one of those signals, from any thread. */
void stop_now(void);

#endif
