//! The parts of the pipeline as global functions, for each kind of packet.

/// Defines `$function(context, meta, part)`, which calls one of the two symbols.
macro_rules! parts {
    ($function:ident, $context:ty, $packet:expr, $route:ident, $leave:ident) => {
        parts!(@one $route, $context, $packet, Route);
        parts!(@one $leave, $context, $packet, Leave);

        #[inline(always)]
        fn $function(context: *mut $context, meta: &mut Meta, part: Part) -> Step {
            // SAFETY: the pointer comes from an exclusive borrow.
            Verdict::decode(unsafe { if part == Part::Route { $route(context, meta) } else { $leave(context, meta) } })
        }
    };
    (@one $symbol:ident, $context:ty, $packet:expr, $part:ident) => {
        /// # Safety
        ///
        /// `meta` is null, as the verifier assumes it may be, or else exclusively ours.
        #[unsafe(no_mangle)]
        #[inline(never)]
        unsafe extern "C" fn $symbol(context: *mut $context, meta: *mut Meta) -> u32 {
            // SAFETY: see above.
            Verdict::encode(match unsafe { meta.as_mut() } {
                Some(meta) => Part::$part.run(&Maps, &mut $packet(context), meta),
                None => Err(Reason::NoTable.into()),
            })
        }
    };
}
pub(crate) use parts;
