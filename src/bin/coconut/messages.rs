//! Standard error: errors, notes and questions, with no password and no control character in them.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use anstyle::{AnsiColor, Style};
use coconut::OperationId;
use coconut::codec::printable;

use crate::failure::{Failure, Result};

pub fn error(text: impl Display) {
    labelled("error", AnsiColor::Red, text);
}

pub fn warning(text: impl Display) {
    labelled("warning", AnsiColor::Yellow, text);
}

pub fn note(text: impl Display) {
    labelled("note", AnsiColor::Cyan, text);
}

pub fn hint(text: impl Display) {
    labelled("hint", AnsiColor::Cyan, text);
}

/// Gives the id that `undo` and `log --operation` take.
pub fn operation(id: OperationId) {
    labelled("operation", AnsiColor::Green, id);
}

fn labelled(label: &str, colour: AnsiColor, text: impl Display) {
    let style = Style::new().bold().fg_color(Some(colour.into()));
    styled(&format!(
        "{style}{label}:{style:#} {}\n",
        printable(&hide_passwords(text.to_string()))
    ));
}

/// Writes text whose only escape sequences are our own styles.
pub fn styled(text: &str) {
    // There is nowhere left to report a failure to report.
    let _ = anstream::stderr().write_all(text.as_bytes());
}

/// Prints help, or a complaint about the arguments, which may quote any of them.
pub fn usage(error: &clap::Error) {
    let plain = error.render().to_string();
    let mut safe = String::new();
    for line in hide_passwords(plain.clone()).lines() {
        safe += &printable(line);
        safe.push('\n');
    }

    // The parser's own printing has colours, but can serve only where there is nothing to hide.
    if error.use_stderr() && safe != plain {
        styled(&safe);
    } else {
        let _ = error.print();
    }
}

pub fn can_ask() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// Goes on only if the person at the terminal agrees to `action`.
pub fn confirm(action: &str) -> Result {
    if !can_ask() {
        return Err(Failure::usage(format!("this would {action}")).hint("pass --yes to go ahead"));
    }

    styled(&format!(
        "This will {}. Go ahead? [y/N] ",
        printable(action)
    ));
    let mut answer = String::new();
    io::stdin()
        .read_line(&mut answer)
        .map_err(|error| Failure::io("cannot read the answer", &error))?;

    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::data("cancelled; nothing was changed")),
    }
}

/// A URL can land in the place of any argument by mistake, so every message passes through here.
pub fn hide_passwords(mut text: String) -> String {
    let variables = ["COCONUT_DB", "COCONUT_SCHEMAS"]
        .into_iter()
        .filter_map(std::env::var_os);
    for argument in std::env::args_os().chain(variables) {
        text = hide_passwords_of(&argument.to_string_lossy(), text);
    }
    text
}

fn hide_passwords_of(argument: &str, mut text: String) -> String {
    let Some((_, url)) = argument.split_once("://") else {
        return text;
    };

    // The last `@`, because a password with an unescaped one is still a password.
    if let Some((login, _)) = url.rsplit_once('@')
        && let Some((_, password)) = login.split_once(':')
    {
        // A message may have escaped it already, in our way or in Rust's.
        for spelling in [
            password,
            &printable(password),
            &password.escape_debug().to_string(),
        ] {
            text = text.replace(&format!(":{spelling}@"), ":***@");
        }
    }

    for option in url.split(['?', '&']).skip(1) {
        if let Some((name, _)) = option.split_once('=')
            && is_secret_option(name)
        {
            text = text.replace(option, &format!("{name}=***"));
        }
    }
    text
}

fn is_secret_option(name: &str) -> bool {
    let name = name.to_lowercase();
    name.ends_with("password") || name == "authmechanismproperties"
}

#[cfg(test)]
mod tests {
    use super::hide_passwords_of;

    #[test]
    fn passwords_are_hidden_wherever_a_url_keeps_them() {
        for (url, shown) in [
            ("mongodb://ann:secret@host/db", "mongodb://ann:***@host/db"),
            ("mongodb://ann:s@c/r:t@host/db", "mongodb://ann:***@host/db"),
            (
                "mongodb://host/db?tls=true&proxyPassword=secret",
                "mongodb://host/db?tls=true&proxyPassword=***",
            ),
            ("mongodb://host:27017/db", "mongodb://host:27017/db"),
        ] {
            assert_eq!(
                hide_passwords_of(url, format!("bad `{url}`")),
                format!("bad `{shown}`")
            );
        }
    }
}
