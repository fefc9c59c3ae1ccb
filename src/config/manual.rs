//! The definitions as text: for `--help`, the manual page and `docs/options.md`.

use super::definitions::{self, Definition, Form, GROUPS, IGNORED};

const HELP_WIDTH: usize = 80;

impl Definition {
    /// How the option is written, such as `max_size=SIZE` or `fill`, `nofill`.
    fn forms(&self) -> Vec<String> {
        match self.form {
            Form::Value { placeholder, .. } => vec![format!("{}={placeholder}", self.name)],
            Form::AutoSwitch { opposite, .. } => {
                vec![format!("{}=auto", self.name), self.name.into(), opposite.into()]
            }
            Form::Switch { opposite, .. } => {
                [Some(self.name), opposite].into_iter().flatten().map(str::to_owned).collect()
            }
        }
    }

    fn meaning(&self) -> String {
        match self.alias {
            Some(alias) if !self.help.contains(alias) => format!("{} Also `{alias}`.", self.help),
            _ => self.help.to_owned(),
        }
    }

    fn paragraph(&self) -> String {
        match self.default {
            "" => self.meaning(),
            default => format!("{} Default: {default}.", self.meaning()),
        }
    }
}

/// The rules that hold for all options, a paragraph each.
fn rules() -> [String; 4] {
    [
        "A SIZE is written `500M`, `1.5G`, `10gb` or `10GiB`, always in powers of 1024; a bare \
         number is bytes. `none` lifts a limit. SECONDS may have a fraction."
            .into(),
        "Commas separate options. Double quotes around a value protect its commas, and need \
         protecting from the shell in turn: `-o 'exclude=\"*.{iso,img}\"'`. Of two values for one \
         option the last counts. An unknown option, a bad value or a contradiction such as \
         `cto,nocto` is refused before anything is mounted."
            .into(),
        "The origin's `ro`, `nosuid`, `nodev`, `noexec` and `nosymfollow` carry over, whatever the \
         options say."
            .into(),
        format!("These are accepted and change nothing: `x-*`, `{}`.", IGNORED.join("`, `")),
    ]
}

/// All options, for a terminal.
pub(crate) fn help() -> String {
    let mut text: String = String::new();
    for (heading, group) in GROUPS {
        text += &format!("Mount options: {}\n", heading.to_lowercase());
        for option in group {
            text += &format!("  {}\n", option.forms().join(", "));
            text += &wrap(&option.paragraph(), "      ");
        }
        text.push('\n');
    }
    text + &rules().map(|rule| wrap(&rule, "")).join("\n")
}

/// The options that `set` takes, for a terminal.
pub(crate) fn live_help() -> String {
    let lines: String = definitions::all()
        .filter(|option| option.live)
        .map(|option| format!("  {}\n", option.forms().join(", ")))
        .collect();
    format!("Options that can be set (the value none lifts a limit):\n{lines}")
}

fn wrap(paragraph: &str, indent: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in paragraph.replace('`', "").split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < HELP_WIDTH => *line += &format!(" {word}"),
            _ => lines.push(format!("{indent}{word}")),
        }
    }
    lines.join("\n") + "\n"
}

/// All options, as a section of a manual page.
pub(crate) fn roff() -> String {
    let mut text: String = ".SH \"MOUNT OPTIONS\"\n".into();
    for rule in rules() {
        text += &format!(".PP\n{}\n", roff_line(&rule));
    }
    for (heading, group) in GROUPS {
        text += &format!(".SS \"{heading}\"\n");
        for option in group {
            let forms: String = format!("`{}`", option.forms().join("`, `"));
            text += &format!(".TP\n{}\n", roff_line(&forms));
            text += &format!("{}\n", roff_line(&option.paragraph()));
        }
    }
    text
}

/// Escapes text for roff and sets what is in backquotes in bold.
fn roff_line(text: &str) -> String {
    let escaped: String =
        text.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq").replace('~', "\\(ti");
    escaped
        .split('`')
        .enumerate()
        .map(|(place, part)| match place % 2 {
            0 => part.to_owned(),
            _ => format!("\\fB{part}\\fR"),
        })
        .collect()
}

/// The whole of `docs/options.md`.
pub(crate) fn markdown() -> String {
    let mut text: String = "<!-- Made from src/config/definitions.rs by: \
        nearcache generate options > docs/options.md -->\n\
        # Mount options\n\n\
        ```sh\n\
        nearcache mount /mnt/nfs /mnt/fast -o max_size=200G,actimeo=600,exclude=*.tmp\n\
        nearcache set /mnt/fast max_size=500G    # for the options marked live\n\
        ```\n"
        .into();
    for rule in rules() {
        text += &format!("\n{rule}\n");
    }
    for (heading, group) in GROUPS {
        text += &format!(
            "\n## {heading}\n\n| option | default | live | meaning |\n|---|---|---|---|\n"
        );
        for option in group {
            text += &format!(
                "| `{}` | {} | {} | {} |\n",
                option.forms().join("`, `").replace('|', "\\|"),
                option.default,
                if option.live { "yes" } else { "" },
                option.meaning()
            );
        }
    }
    text
}
