//! Turns `-o` lists and the arguments of `set` into checked [`Options`].

use super::definitions::{self, Definition, Form, IGNORED};
use super::{Excludes, Offline, Options, values};
use crate::text::escape;
use anyhow::{Context, Result, bail, ensure};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

impl Options {
    /// Reads comma-separated lists. The origin's path gives the default `cache_id`.
    pub fn parse(origin: &Path, lists: &[OsString]) -> Result<Options> {
        let mut settings: Vec<Setting> = Vec::new();
        for list in lists {
            for word in split_list(list)? {
                if !is_ignored(word) {
                    settings.push(Setting::read(word)?);
                }
            }
        }
        Options::defaults(origin).with(&settings)
    }

    /// These options with each `OPTION=VALUE` or switch applied, if a live mount can change it.
    pub fn retuned(&self, settings: &[String]) -> Result<Options> {
        let settings: Vec<Setting> =
            settings.iter().map(|word| Setting::read(OsStr::new(word))).collect::<Result<_>>()?;
        if let Some(fixed) = settings.iter().find(|setting| !setting.definition.live) {
            bail!(
                "{} cannot be changed on a live mount by set; try reload -o, or unmount and mount again with it",
                fixed.name
            );
        }
        self.amended(&settings)
    }

    /// The same for `reload`, which can change all that the kernel has not fixed.
    pub fn reloaded(&self, settings: &[String]) -> Result<Options> {
        let words = settings.iter().map(OsStr::new).filter(|word| !is_ignored(word));
        let settings = words.map(Setting::read).collect::<Result<Vec<_>>>()?;
        let fixed = |it: &Options| {
            let kernel = (it.allow_other, it.default_permissions, it.read_only, it.fastopen);
            let flags = (it.mount_flags, it.selinux_labels.clone(), it.auto_unmount);
            (kernel, flags, it.cache_dir.clone(), it.cache_id.clone())
        };
        let changes_fixed = |settings: &[Setting]| {
            let applied = self.clone().applied(settings);
            applied.is_ok_and(|applied| fixed(&applied) != fixed(self))
        };
        // One setting can undo a side effect of another, as `permissions` does with `allow_other`.
        if changes_fixed(&settings) {
            let culprits = settings.chunks(1).filter(|alone| changes_fixed(alone));
            let names: Vec<_> = culprits.map(|alone| alone[0].name).collect();
            bail!(
                "{} cannot be changed by a reload; unmount and mount again with it",
                names.join(",")
            );
        }
        if let Some(log) = last(&settings, "access_log") {
            ensure!(
                Path::new(log.value).is_absolute(),
                "{} must be an absolute path in a reload",
                log.shown()
            );
        }
        self.amended(&settings)
    }

    fn amended(&self, settings: &[Setting]) -> Result<Options> {
        let mut options: Options = self.clone();
        if self.noac && last(settings, "ac").is_some() {
            let defaults = Options::defaults(Path::new("/"));
            options.file_timeouts = defaults.file_timeouts;
            options.folder_timeouts = defaults.folder_timeouts;
        }
        if last(settings, "exclude").is_some() {
            options.exclude = Excludes::default();
        }
        if last(settings, "writethrough").is_some() {
            options.writethrough = Excludes::default();
        }
        options.with(settings)
    }

    fn applied(mut self, settings: &[Setting]) -> Result<Options> {
        for definition in definitions::all() {
            for setting in settings.iter().filter(|setting| setting.is(definition.name)) {
                setting.apply(&mut self)?;
            }
        }
        Ok(self)
    }

    fn with(mut self, settings: &[Setting]) -> Result<Options> {
        self = self.applied(settings)?;
        let is_secret = |option: &String| {
            let (name, value) = option.split_once('=').unwrap_or_default();
            ["pass", "pass2", "password", "password2"].contains(&name)
                || name.starts_with("user") && value.contains('%')
        };
        ensure!(
            !self.origin_options.iter().any(is_secret),
            "a password in origin_options would show in ps; leave it out, or give credentials=FILE"
        );
        self.refuse_contradictions(settings)?;
        Ok(self)
    }

    fn refuse_contradictions(&self, settings: &[Setting]) -> Result<()> {
        for on in settings.iter().filter(|setting| !setting.is_opposite()) {
            let undoes = |off: &&Setting| off.is_opposite() && off.is(on.definition.name);
            if let Some(off) = settings.iter().find(undoes) {
                bail!("{} contradicts {}; give one of them", on.name, off.name);
            }
        }
        let timeout = |name: &str| -> Option<(String, Duration)> {
            let setting: &Setting = last(settings, name)?;
            Some((setting.shown(), values::timeout(setting.value).ok()?))
        };
        for (min, max) in [("acregmin", "acregmax"), ("acdirmin", "acdirmax")] {
            if let (Some(min), Some(max)) = (timeout(min), timeout(max)) {
                ensure!(
                    min.1 <= max.1,
                    "{} contradicts {}: the minimum is above the maximum",
                    min.0,
                    max.0
                );
            }
        }
        let names: [&str; 5] = ["actimeo", "acregmin", "acregmax", "acdirmin", "acdirmax"];
        for (shown, time) in names.into_iter().filter_map(timeout) {
            ensure!(
                !self.noac || time.is_zero(),
                "{shown} contradicts noac, which trusts attributes for no time at all"
            );
        }
        ensure!(
            !(self.cto && self.offline == Offline::Always),
            "cto contradicts offline=always, which never asks the origin"
        );
        if let Some(origin) = last(settings, "permissions").filter(|given| given.value == "origin")
        {
            ensure!(
                !self.default_permissions,
                "{} contradicts default_permissions and fastopen, which let modes decide; give one \
                 of them",
                origin.shown()
            );
        }
        ensure!(
            !(self.writeback && self.read_only),
            "writeback contradicts ro, which refuses every change; give one of them"
        );
        if self.fastopen {
            ensure!(self.read_only, "fastopen is for read-only mounts; add ro, or leave it out");
            ensure!(
                !self.cto,
                "fastopen contradicts cto, which checks the origin at every open; give one of them"
            );
            ensure!(
                !self.passthrough,
                "passthrough cannot be turned on with fastopen; unmount and mount again without \
                 fastopen"
            );
        }
        Ok(())
    }
}

/// Refuses the arguments of `set` that no mount would take.
pub(crate) fn check_settings(settings: &[String]) -> Result<()> {
    Options::defaults(Path::new("/")).retuned(settings).map(drop)
}

/// The options in these lists, one by one.
pub(crate) fn words_of(lists: &[impl AsRef<OsStr>]) -> Result<Vec<String>> {
    let lists = lists.iter().map(|list| split_list(list.as_ref())).collect::<Result<Vec<_>>>()?;
    Ok(lists.concat().iter().map(|word| word.to_string_lossy().into_owned()).collect())
}

/// Cuts a list at the commas that are outside double quotes.
fn split_list(list: &OsStr) -> Result<Vec<&OsStr>> {
    let mut words: Vec<&OsStr> = Vec::new();
    let mut rest: &[u8] = list.as_bytes();
    while !rest.is_empty() {
        let mut quoted: bool = false;
        let end: Option<usize> = rest.iter().position(|&byte| {
            quoted ^= byte == b'"';
            byte == b',' && !quoted
        });
        let (word, tail) = rest.split_at(end.unwrap_or(rest.len()));
        let word: &OsStr = OsStr::from_bytes(word.trim_ascii_start());
        ensure!(!quoted, "a double quote is not closed in {}", escape(word));
        if !word.is_empty() {
            words.push(word);
        }
        rest = tail.get(1..).unwrap_or_default();
    }
    Ok(words)
}

fn name_and_value(word: &OsStr) -> (&OsStr, Option<&OsStr>) {
    let mut parts = word.as_bytes().splitn(2, |&byte| byte == b'=');
    let name: &[u8] = parts.next().unwrap_or_default();
    let value: Option<&OsStr> = parts.next().map(|value| match value {
        [b'"', inner @ .., b'"'] => OsStr::from_bytes(inner),
        _ => OsStr::from_bytes(value),
    });
    (OsStr::from_bytes(name), value)
}

fn is_ignored(word: &OsStr) -> bool {
    let name: &OsStr = name_and_value(word).0;
    matches!(name.as_bytes(), [b'x' | b'X', b'-', ..]) || IGNORED.iter().any(|known| name == *known)
}

/// The setting that counts, when an option is given more than once.
fn last<'a>(settings: &'a [Setting<'a>], name: &str) -> Option<&'a Setting<'a>> {
    settings.iter().rfind(|setting| setting.is(name))
}

/// One option as it was given.
struct Setting<'a> {
    definition: &'static Definition,
    name: &'static str,
    /// Empty for a switch.
    value: &'a OsStr,
}

impl<'a> Setting<'a> {
    fn read(word: &'a OsStr) -> Result<Setting<'a>> {
        let (given, value) = name_and_value(word);
        let (definition, name) = definitions::all()
            .find_map(|known| Some((known, known.spellings().find(|name| given == *name)?)))
            .with_context(|| unknown(given))?;
        match definition.form {
            Form::Value { placeholder, .. } => ensure!(
                value.is_some_and(|value| !value.is_empty()),
                "{name} needs a value: {name}={placeholder}"
            ),
            Form::AutoSwitch { opposite, .. } if name != opposite => ensure!(
                value.is_none_or(|value| value.eq_ignore_ascii_case("auto")),
                "bad value in {}; write {name}=auto or {name} or {opposite}",
                escape(word)
            ),
            Form::Switch { .. } | Form::AutoSwitch { .. } => ensure!(
                value.is_none(),
                "{name} takes no value; write {}",
                definition.spellings().collect::<Vec<_>>().join(" or ")
            ),
        }
        Ok(Setting { definition, name, value: value.unwrap_or_default() })
    }

    fn is(&self, name: &str) -> bool {
        self.definition.name == name
    }

    fn is_opposite(&self) -> bool {
        self.definition.opposite() == Some(self.name)
    }

    fn shown(&self) -> String {
        format!("{}={}", self.name, escape(self.value))
    }

    fn apply(&self, options: &mut Options) -> Result<()> {
        match self.definition.form {
            Form::Value { apply, .. } => apply(options, self.value)
                .with_context(|| format!("bad value in {}", self.shown()))?,
            Form::Switch { apply, .. } => apply(options, !self.is_opposite()),
            Form::AutoSwitch { apply, .. } => {
                apply(options, self.value.is_empty().then(|| !self.is_opposite()))
            }
        }
        Ok(())
    }
}

fn unknown(name: &OsStr) -> String {
    let name: String = escape(name);
    if name == "remount" {
        return "remount is not supported; use nearcache set or nearcache reload".into();
    }
    if name.starts_with(|letter: char| letter.is_ascii_digit()) {
        return format!("unknown option {name}; a comma ends an option, so write 1.5G, not 1,5G");
    }
    let known = definitions::all().flat_map(Definition::spellings).chain(IGNORED.iter().copied());
    format!(
        "unknown option {name}; did you mean {}? (nearcache mount --help lists them all)",
        values::nearest(&name, known)
    )
}
