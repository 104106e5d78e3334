//! An aggregate's `window`.

use tidemark_core::Span;

use super::fingerprint::zone;
use crate::Window;
use crate::file::{Checked, Item};

/// The first two columns of a windowed aggregate's stream, and of a detector's.
pub const WINDOW_COLUMNS: [&str; 2] = ["window_start", "window_end"];
/// How many sliding windows one row may belong to.
const MAX_OVERLAP: i64 = 10_000;
const DAY: Span = Span::days(1);

pub fn check(item: &Item) -> Checked<Window> {
    if !item.is_table() {
        let size = item.span()?;
        return Ok(Window::Fixed { size, slide: size, offset: Span::ZERO });
    }
    item.allow(&[&["size", "slide", "offset", "timezone", "gap"]])?;
    if let Some(gap) = item.read("gap", Item::span)? {
        for key in ["size", "slide", "offset", "timezone"] {
            item.refuse(key, "does not go with `gap`, which makes sessions")?;
        }
        return Ok(Window::Session { gap });
    }
    let size = item.need("size")?.span()?;
    let slide = item.read("slide", |slide| check_slide(slide, size))?.unwrap_or(size);
    let offset = item.read("offset", Item::signed_span)?.unwrap_or(Span::ZERO);
    let Some(timezone) = item.read("timezone", Item::timezone)? else {
        return Ok(Window::Fixed { size, slide, offset });
    };
    if size.0 % DAY.0 != 0 || slide.0 % DAY.0 != 0 {
        item.refuse("timezone", "is for windows of whole days; shift shorter ones with `offset`")?;
    }
    Ok(Window::Days { size: size.0 / DAY.0, slide: slide.0 / DAY.0, offset, timezone })
}

fn check_slide(item: &Item, size: Span) -> Checked<Span> {
    let slide = item.span()?;
    if slide > size {
        return Err(item.wrong("`slide` is longer than `size`, so some rows would be in no window"));
    }
    if size.0 / slide.0 > MAX_OVERLAP {
        return Err(
            item.wrong(format!("each row would be in more than {MAX_OVERLAP} windows; slide further"))
        );
    }
    Ok(slide)
}

/// Warns that weekly windows with no `offset` start on a Thursday, the weekday of the epoch, which few expect.
pub fn weekday_warning(aggregate: &Item, window: Option<&Window>) -> Option<String> {
    let is_shifted = aggregate.get("window")?.get("offset").is_some();
    let start = window?.weekly_start().filter(|_| !is_shifted)?;
    Some(format!("the windows of `{}` start on {start}", aggregate.key))
}

/// For the fingerprint.
pub fn spell(window: &Window) -> String {
    match window {
        Window::Fixed { size, slide, offset } => format!("size {size}, slide {slide}, offset {offset}"),
        Window::Days { size, slide, offset, timezone } => {
            format!("size {size}d, slide {slide}d, offset {offset}, timezone {}", zone(timezone))
        }
        Window::Session { gap } => format!("gap {gap}"),
    }
}
