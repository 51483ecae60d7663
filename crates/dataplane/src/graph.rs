//! The graph traversal that the compiler and the optimizer share.

use std::hash::Hash;

use foldhash::HashSet;

/// Returns the nodes that are reachable from `start` in reverse postorder, in which each node comes
/// before its successors, except across the back edge of a loop.
///
/// The search keeps its own stack, so that a long program cannot overflow the thread's.
pub fn reverse_postorder<N, I>(start: N, successors: impl Fn(N) -> I) -> Vec<N>
where
    N: Copy + Eq + Hash,
    I: Iterator<Item = N>,
{
    let (mut order, mut visited) = (Vec::new(), HashSet::default());
    let mut stack = vec![(start, false)];
    while let Some((node, is_finished)) = stack.pop() {
        if is_finished {
            order.push(node);
        } else if visited.insert(node) {
            stack.push((node, true));
            stack.extend(successors(node).map(|next| (next, false)));
        }
    }
    order.reverse();
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_join_follows_both_branches_and_unreachable_nodes_are_left_out() {
        // Nodes 0 to 3 form a diamond with a back edge from 3 to 0. Nothing leads to node 4.
        let edges: [&[usize]; 5] = [&[1, 2], &[3], &[3], &[0], &[3]];
        assert_eq!(reverse_postorder(0, |node| edges[node].iter().copied()), [0, 1, 2, 3]);
    }
}
