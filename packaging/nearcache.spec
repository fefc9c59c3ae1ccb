# scripts/package defines the version, the summary and the tree, whose programs are statically linked.
Name: nearcache
Version: %{nearcache_version}
Release: 1
Summary: Caching filesystem for slow folders
License: MIT
Requires: fuse3
AutoReqProv: no

%description
%{nearcache_summary}.

%install
cp -a "%{nearcache_tree}/usr" "%{buildroot}"

%post
/usr/lib/nearcache/skip-in-updatedb
[ "$1" -lt 2 ] || nearcache reload --all || true

%triggerin -- plocate, mlocate
/usr/lib/nearcache/skip-in-updatedb

%preun
[ "$1" -gt 0 ] || /usr/lib/nearcache/retire-cleaner
[ "$1" -gt 0 ] || /usr/lib/nearcache/skip-in-updatedb --undo

%files
/usr/bin/*
/usr/lib/nearcache
/usr/lib/systemd/system/*
/usr/share/bash-completion/completions/*
/usr/share/fish/vendor_completions.d/*
/usr/share/zsh/site-functions/*
%doc /usr/share/doc/nearcache
%doc /usr/share/man/man1/*
