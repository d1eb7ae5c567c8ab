# What ties the command into a Linux system.
EXTRA_DIST += system/segfs-serve@.service.in system/segfs-follow@.service.in

completiondir = $(datadir)/bash-completion/completions
dist_completion_DATA = system/completion/segfs

systemdunitdir = $(prefix)/lib/systemd/system
UNITS = segfs-serve@.service segfs-follow@.service

HELPERS = mkfs.segfs fsck.segfs mount.segfs mount.fuse.segfs umount.segfs umount.fuse.segfs
# mount(8) looks only in /sbin, so an install for the whole system puts the links there.
helperdir = $$(case '$(prefix)' in /usr | /usr/local) echo /sbin ;; *) echo '$(sbindir)' ;; esac)

install-exec-local:
	$(MKDIR_P) "$(DESTDIR)$(helperdir)"
	for name in $(HELPERS); do \
		ln -sf '$(bindir)/segfs' "$(DESTDIR)$(helperdir)/$$name" || exit; \
	done

install-data-local:
	$(MKDIR_P) '$(DESTDIR)$(systemdunitdir)' '$(DESTDIR)$(man8dir)'
	for name in $(UNITS); do \
		sed 's|@bindir[@]|$(bindir)|' "$(srcdir)/system/$$name.in" \
			>"$(DESTDIR)$(systemdunitdir)/$$name" && \
		chmod 644 "$(DESTDIR)$(systemdunitdir)/$$name" || exit; \
	done
	for name in $(HELPERS); do ln -sf segfs.8 "$(DESTDIR)$(man8dir)/$$name.8" || exit; done

uninstall-local:
	for name in $(HELPERS); do \
		rm -f "$(DESTDIR)$(helperdir)/$$name" "$(DESTDIR)$(man8dir)/$$name.8" || exit; \
	done
	for name in $(UNITS); do rm -f "$(DESTDIR)$(systemdunitdir)/$$name" || exit; done
