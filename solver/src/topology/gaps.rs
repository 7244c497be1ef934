//! What the gaps in a table mean: a half that is implied, or links that nobody measured.

/// One-way microseconds, by sender and then by receiver.
pub type Grid = [Vec<Option<f64>>];

/// Completes a symmetric table of which half is given, and says whether it was one. The other half
/// is blank or, from a program that had to write something, all zeros.
pub fn mirror(grid: &mut Grid) -> bool {
    let pairs = (0..grid.len()).flat_map(|a| (0..a).map(move |b| (a, b)));
    let is_half = pairs.clone().all(|(a, b)| grid[a][b] <= Some(0.0) || grid[b][a] <= Some(0.0))
        && pairs.clone().any(|(a, b)| grid[a][b] != grid[b][a]);
    for (a, b) in pairs.filter(|_| is_half) {
        let us = grid[a][b].into_iter().chain(grid[b][a]).reduce(f64::max);
        (grid[a][b], grid[b][a]) = (us, us);
    }
    is_half
}

/// Whether a zero from `a` to `b` stands for "not measured". If they were in one place, every
/// region would be as far from one as from the other, give or take rounding and routing.
pub fn is_false_zero(grid: &Grid, a: usize, b: usize) -> bool {
    let differ = |x: Option<f64>, y: Option<f64>| {
        x.zip(y).is_some_and(|(x, y)| (x - y).abs() > 500.0 + 0.03 * x.max(y))
    };
    let tells_apart = |c: usize| differ(grid[a][c], grid[b][c]) || differ(grid[c][a], grid[c][b]);
    grid[a][b] == Some(0.0) && (0..grid.len()).any(tells_apart)
}
