//! Invented traces of three kinds of network. The paper's measured ones are not to be had, so the
//! habits here are assumptions, and the results show what follows from them.

use std::ops::Range;

use datacube_rig::SeededRng;

use super::Trace;

const DAY: f64 = 24.0;
const DAYS: u32 = 56;
const HOURS: f64 = DAYS as f64 * DAY;

type Sessions = Vec<Range<f64>>;

/// Each with its name. There is a node for every so many, the `thinning`, of the usual number.
pub(super) fn traces(rng: &mut SeededRng, thinning: usize) -> Vec<(&'static str, Trace)> {
    vec![
        ("volunteer (synthetic)", population(rng, 2400 / thinning, 30.0 * DAY, volunteer)),
        ("office (synthetic)", population(rng, 2400 / thinning, 365.0 * DAY, office)),
        ("server (synthetic)", population(rng, 400 / thinning, 730.0 * DAY, server)),
    ]
}

/// So many `places`, each taken by a new node when the last has gone for good.
fn population(
    rng: &mut SeededRng,
    places: usize,
    mean_life: f64,
    habit: fn(&mut SeededRng) -> Sessions,
) -> Trace {
    let mut nodes = Vec::new();
    for _ in 0..places {
        let mut born = 0.0;
        while born < HOURS {
            let gone = HOURS.min(born + rng.exponential(mean_life));
            let sessions = habit(rng).into_iter().map(|it| it.start.max(born)..it.end.min(gone));
            nodes.push(sessions.filter(|it| !it.is_empty()).collect());
            born = gone;
        }
    }
    Trace::new(nodes, HOURS)
}

/// Up for three hours at a time. Two absences in three last four hours, and the third a day.
fn volunteer(rng: &mut SeededRng) -> Sessions {
    alternate(rng, 3.0, |rng| if rng.below(3) == 0 { DAY } else { 4.0 })
}

/// Up for ten days at a time, and down for four hours.
fn server(rng: &mut SeededRng) -> Sessions {
    alternate(rng, 10.0 * DAY, |_| 4.0)
}

/// Seven in ten are left on, like servers. Two are on from about half past eight to half past six on
/// working days, and one from Monday morning to Friday evening.
fn office(rng: &mut SeededRng) -> Sessions {
    let days_at_a_time = match rng.below(10) {
        0 => 5,
        1 | 2 => 1,
        _ => return server(rng),
    };
    let mut about = |day: u32, hour: f64| f64::from(day) * DAY + hour + 2.0 * rng.fraction() - 1.0;
    let firsts = (0..DAYS).filter(|day| day % 7 < 5 && day % 7 % days_at_a_time == 0);
    firsts.map(|day| about(day, 8.5)..about(day + days_at_a_time - 1, 18.5)).collect()
}

/// Sessions and absences of random lengths, with these means. They begin well before the trace does.
fn alternate(rng: &mut SeededRng, mean_up: f64, mean_away: fn(&mut SeededRng) -> f64) -> Sessions {
    let (mut sessions, mut start) = (Vec::new(), -7.0 * DAY);
    while start < HOURS {
        let (end, away) = (start + rng.exponential(mean_up), mean_away(rng));
        sessions.push(start..end);
        start = end + rng.exponential(away);
    }
    sessions
}
