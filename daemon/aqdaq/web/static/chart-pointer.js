// Follows a mouse, a pen or a finger over a chart.

// A shorter drag is a click or a tap.
const MIN_DRAG_PX = 8;

/**
 * Reports what the pointer does in `area`. A position is a share of its width: 0 at the left and 1 at the right.
 *
 * - `onPoint(position)`: the pointer is there. The position is null once it has left.
 * - `onTapped(position)`: a click or a tap has ended there.
 * - `onDragging(range)`: a drag now covers [left, right]. The range is null once the drag is over.
 * - `onDragged(range)`: a drag has ended, and was not cancelled.
 */
export function watchPointer(area, { onPoint, onTapped, onDragging, onDragged }) {
  let dragStart = null;

  function positionOf(event) {
    const { left, width } = area.getBoundingClientRect();
    return Math.min(Math.max((event.clientX - left) / width, 0), 1);
  }

  function rangeTo(event) {
    const position = positionOf(event);
    return [Math.min(dragStart, position), Math.max(dragStart, position)];
  }

  function endDrag() {
    dragStart = null;
    onDragging(null);
  }

  area.addEventListener("pointerdown", (event) => {
    // Neither another mouse button nor a second finger selects.
    if (event.button !== 0 || !event.isPrimary) {
      endDrag();
      return;
    }
    dragStart = positionOf(event);
    area.setPointerCapture(event.pointerId);
    onPoint(dragStart);
  });
  area.addEventListener("pointermove", (event) => {
    onPoint(positionOf(event));
    if (dragStart !== null) onDragging(rangeTo(event));
  });
  area.addEventListener("pointerup", (event) => {
    if (dragStart === null) return;
    const [left, right] = rangeTo(event);
    endDrag();
    if ((right - left) * area.clientWidth >= MIN_DRAG_PX) onDragged([left, right]);
    else onTapped(left);
  });
  // The browser cancels a touch that turns out to scroll the page.
  area.addEventListener("pointercancel", endDrag);
  area.addEventListener("pointerleave", (event) => {
    // The values stay after a finger is lifted, so that they can be read.
    if (event.pointerType !== "touch") onPoint(null);
  });
}
