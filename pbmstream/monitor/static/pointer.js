// The label that follows the pointer.
import { byId } from "./format.js";

const GAP_PX = 14;
let pointed = null; // the latest event, and what describes it

// Also called as time passes, since the data moves under a pointer that rests.
export function refreshPointer() {
  const label = byId("pointer");
  const text = pointed?.target.checkVisibility() ? pointed.describe(pointed.event) : null;
  label.hidden = !text;
  if (!text) return;
  label.textContent = text;
  const place = (at, size, room) => `${Math.max(at + GAP_PX + size < room ? at + GAP_PX : at - GAP_PX - size, 0)}px`;
  label.style.left = place(pointed.event.clientX, label.offsetWidth, innerWidth);
  label.style.top = place(pointed.event.clientY, label.offsetHeight, innerHeight);
}

export function showAtPointer(target, describe) {
  const follow = (event) => {
    pointed = ["pointerleave", "pointercancel"].includes(event.type) ? null : { target, describe, event };
    refreshPointer();
  };
  for (const type of ["pointerdown", "pointermove", "pointerleave", "pointercancel"]) target.addEventListener(type, follow);
}
