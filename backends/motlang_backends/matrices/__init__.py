"""Matrix balancing and minimum mean cycles (Altschuler, Transport and Beyond, ch. 3 and 4)."""
